{{/* Short enough for the labels that a StatefulSet makes of it. */}}
{{- define "tiercache.name" -}}
{{ ternary .Release.Name (printf "%s-tiercache" .Release.Name) (contains "tiercache" .Release.Name) | trunc 52 | trimSuffix "-" }}
{{- end }}

{{- define "tiercache.secret" -}}
{{ .Values.existingSecret | default (include "tiercache.name" .) }}
{{- end }}

{{- define "tiercache.selector" -}}
app.kubernetes.io/name: tiercache
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "tiercache.metadata" -}}
name: {{ include "tiercache.name" . }}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "tiercache.selector" . | nindent 2 }}
{{- end }}

{{/* The keys that the pods and services depend on. */}}
{{- define "tiercache.base" -}}
dirs: [/var/cache/tiercache/data]
server:
  listen: ":8480"
  drain_delay: 5s
  tokens:
    read: {file: /run/tiercache/read-token}
    write: {file: /run/tiercache/write-token}
    admin: {file: /run/tiercache/admin-token}
  {{- if .Values.s3.enabled }}
  s3:
    listen: ":8482"
    keys: [{id: tiercache, secret: {file: /run/tiercache/s3-secret}, access: {{ .Values.s3.access }}}]
  {{- end }}
cluster:
  listen: ":8484"
  gossip_listen: ":8485"
  join: ["{{ include "tiercache.name" . }}-members.{{ .Release.Namespace }}.svc:8485"]
  secret: {file: /run/tiercache/cluster}
{{- end }}

{{- define "tiercache.config" -}}
{{- if not .Values.config.origins }}{{ fail "config.origins is empty: name one, as with --set config.origins.lake.url=s3://bucket" }}{{ end }}
{{- $base := include "tiercache.base" . | fromYaml }}
{{- /* A secret has one source, so the user's takes the place of the chart's. */}}
{{- range keys (dig "server" "tokens" dict .Values.config) }}{{ $_ := unset $base.server.tokens . }}{{ end }}
{{- if dig "cluster" "secret" "" .Values.config }}{{ $_ := unset $base.cluster "secret" }}{{ end }}
{{- if or (dig "server" "listen" "" .Values.config) (dig "server" "s3" "listen" "" .Values.config) (dig "cluster" "listen" "" .Values.config) (dig "cluster" "gossip_listen" "" .Values.config) }}
{{- fail "config may not set the listen addresses of server, server.s3 or cluster, since the services and probes go by them; use s3.enabled for the S3 front" }}
{{- end }}
{{- mergeOverwrite $base .Values.config | toYaml }}
{{- end }}

{{- define "tiercache.scheme" -}}
{{ ternary "HTTPS" "HTTP" (not (empty (dig "server" "tls" "cert_file" "" .Values.config))) }}
{{- end }}
