{{- if .Values.monitoring.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "tiercache.metadata" . | nindent 2 }}
    {{- with .Values.monitoring.labels }}{{ toYaml . | nindent 4 }}{{ end }}
spec:
  # The alerts expect the job to be called tiercache.
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels:
      {{- include "tiercache.selector" . | nindent 6 }}
  podMetricsEndpoints:
    - port: http
      path: /metrics
      scheme: {{ include "tiercache.scheme" . | lower }}
      authorization:
        credentials: {name: {{ include "tiercache.secret" . | quote }}, key: read-token}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "tiercache.metadata" . | nindent 2 }}
    {{- with .Values.monitoring.labels }}{{ toYaml . | nindent 4 }}{{ end }}
spec:
  {{- .Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}
