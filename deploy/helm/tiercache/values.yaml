image:
  repository: tiercache
  # Without a tag, the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

replicas: 3

# Any keys of tiercache's own configuration. They are laid over those that the chart sets, and origins is required.
# They end up in a ConfigMap, so write a secret as {env: NAME}, and give it in env or envFrom.
config:
  origins: {}
  #   lake: {url: "s3://bucket/prefix", revalidate: 1m}
  tier2: {capacity: 80%}

# Each node's volume for tier2. Local NVMe serves best.
storage:
  size: 100Gi
  className: ""

# Tier1 takes a quarter of the limit, unless config says otherwise.
resources:
  requests: {cpu: "1", memory: 4Gi}
  limits: {memory: 4Gi}

# A Secret with the keys cluster, read-token, write-token, admin-token and, with s3.enabled, s3-secret.
# Without it, the chart makes one and keeps it through upgrades. Tools that only render the chart, such as Argo CD, need this.
existingSecret: ""

# The S3 front, on port 8482. Its one key has the id tiercache, and reads or writes.
s3:
  enabled: false
  access: read

# For the origins' credentials: variables, or a service account that has a role.
env: []
envFrom: []
serviceAccount:
  annotations: {}

# A PodMonitor and the alerts, for the Prometheus operator. labels are those that its Prometheus selects by.
monitoring:
  enabled: false
  labels: {}

# Must cover config.server.drain_delay, 10 s for requests, and config.cluster.handover.
terminationGracePeriodSeconds: 60

podAnnotations: {}
nodeSelector: {}
tolerations: []
# Without it, nodes prefer different machines.
affinity: {}
