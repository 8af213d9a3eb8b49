apiVersion: v1
kind: Service
metadata:
  {{- include "tiercache.metadata" . | nindent 2 }}
spec:
  selector:
    {{- include "tiercache.selector" . | nindent 4 }}
  ports:
    - {name: http, port: 8480, targetPort: http}
    {{- if .Values.s3.enabled }}
    - {name: s3, port: 8482, targetPort: s3}
    {{- end }}
---
# Its name stands for every node, ready or not, and is what they join.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "tiercache.name" . }}-members
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "tiercache.selector" . | nindent 4 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    {{- include "tiercache.selector" . | nindent 4 }}
  ports:
    - {name: blocks, port: 8484}
    - {name: gossip, port: 8485}
    - {name: gossip-udp, port: 8485, protocol: UDP}
