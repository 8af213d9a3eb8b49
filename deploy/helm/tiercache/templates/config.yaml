apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "tiercache.metadata" . | nindent 2 }}
data:
  tiercache.yaml: |
    {{- include "tiercache.config" . | nindent 4 }}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "tiercache.metadata" . | nindent 2 }}
  annotations: {{ toJson .Values.serviceAccount.annotations }}
automountServiceAccountToken: false
{{- if not .Values.existingSecret }}
{{- $old := (lookup "v1" "Secret" .Release.Namespace (include "tiercache.name" .)).data | default dict }}
---
apiVersion: v1
kind: Secret
metadata:
  {{- include "tiercache.metadata" . | nindent 2 }}
data:
  {{- range list "cluster" "read-token" "write-token" "admin-token" "s3-secret" }}
  {{ . }}: {{ get $old . | default (randAlphaNum 43 | b64enc) | quote }}
  {{- end }}
{{- end }}
