apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "tiercache.metadata" . | nindent 2 }}
spec:
  replicas: {{ .Values.replicas }}
  serviceName: {{ include "tiercache.name" . }}-members
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      {{- include "tiercache.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "tiercache.selector" . | nindent 8 }}
      annotations:
        {{- /* So that a new configuration restarts the nodes, one by one. */}}
        {{- merge (dict "checksum/config" (include "tiercache.config" . | sha256sum)) .Values.podAnnotations | toYaml | nindent 8 }}
    spec:
      serviceAccountName: {{ include "tiercache.name" . }}
      enableServiceLinks: false
      terminationGracePeriodSeconds: {{ .Values.terminationGracePeriodSeconds }}
      imagePullSecrets: {{ toJson .Values.image.pullSecrets }}
      nodeSelector: {{ toJson .Values.nodeSelector }}
      tolerations: {{ toJson .Values.tolerations }}
      {{- if .Values.affinity }}
      affinity: {{ toJson .Values.affinity }}
      {{- else }}
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels:
                    {{- include "tiercache.selector" . | nindent 20 }}
      {{- end }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        # Or each start would walk the whole cache.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: tiercache
          image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [serve, --config, /etc/tiercache/tiercache.yaml, --advertise, $(POD_IP)]
          env:
            - {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
            {{- range .Values.env }}
            - {{ toJson . }}
            {{- end }}
          envFrom: {{ toJson .Values.envFrom }}
          ports:
            - {name: http, containerPort: 8480}
            {{- if .Values.s3.enabled }}
            - {name: s3, containerPort: 8482}
            {{- end }}
            - {name: blocks, containerPort: 8484}
            - {name: gossip, containerPort: 8485}
            - {name: gossip-udp, containerPort: 8485, protocol: UDP}
          {{- $scheme := include "tiercache.scheme" . }}
          startupProbe:
            httpGet: {path: /healthz, port: http, scheme: {{ $scheme }}}
            periodSeconds: 2
            failureThreshold: 300
          livenessProbe:
            httpGet: {path: /healthz, port: http, scheme: {{ $scheme }}}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http, scheme: {{ $scheme }}}
            periodSeconds: 5
            timeoutSeconds: 5
          resources: {{ toJson .Values.resources }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: cache, mountPath: /var/cache/tiercache}
            - {name: config, mountPath: /etc/tiercache, readOnly: true}
            - {name: secret, mountPath: /run/tiercache, readOnly: true}
      volumes:
        - name: config
          configMap: {name: {{ include "tiercache.name" . }}}
        - name: secret
          secret: {secretName: {{ include "tiercache.secret" . | quote }}, defaultMode: 288} # 0440
  volumeClaimTemplates:
    - metadata: {name: cache}
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.storage.className }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: {storage: {{ quote .Values.storage.size }}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "tiercache.metadata" . | nindent 2 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      {{- include "tiercache.selector" . | nindent 6 }}
