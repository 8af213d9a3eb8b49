#!/usr/bin/env bash
# Runs a fleet of three nodes behind HAProxy on loopback, until it is interrupted.
#
#   deploy/cluster/local.sh NAME=URL [DIR]
#
# LISTEN, NODE1, NODE2 and NODE3 change the addresses, the same with S3_ in front
# those for S3, GOSSIP the first node's cluster.gossip_listen, and CAPACITY each node's tier2.
# It needs tiercache and haproxy on the PATH. DIR gets each node's files,
# log and process id.
#
# The nodes admit only this user, and so HAProxy: see server.local_users. HAProxy
# itself admits every local user.
set -euo pipefail
origin=${1:?usage: local.sh NAME=URL [DIR]}
dir=${2:-$(mktemp -d)}
export LISTEN=${LISTEN:-127.0.0.1:8480} NODE1=${NODE1:-127.0.0.1:8491} NODE2=${NODE2:-127.0.0.1:8492} NODE3=${NODE3:-127.0.0.1:8493}
export S3_LISTEN=${S3_LISTEN:-127.0.0.1:8482} S3_NODE1=${S3_NODE1:-127.0.0.1:8494} S3_NODE2=${S3_NODE2:-127.0.0.1:8495} S3_NODE3=${S3_NODE3:-127.0.0.1:8496}

pids=()
trap 'kill "${pids[@]}" 2>/dev/null || true; wait' EXIT
trap 'exit 0' INT TERM
mkdir -p "$dir"
CLUSTER_SECRET=$(head -c 32 /dev/urandom | base64)
export CLUSTER_SECRET
join=${GOSSIP:-127.0.0.1:8485}
gossip=$join
for node in NODE1 NODE2 NODE3; do
	s3=S3_$node
	cat >"$dir/$node.yaml" <<YAML
dirs: ["$dir/$node"]
tier1: {capacity: 10%}
tier2: {capacity: ${CAPACITY:-1GiB}}
admission: {watermarks: {low: 1GiB, high: 512MiB, flood: 256MiB}}
server: {listen: "${!node}", s3: {listen: "${!s3}"}, drain_delay: 2s}
cluster: {listen: "127.0.0.1:0", gossip_listen: "$gossip", join: ["$join"], secret: {env: CLUSTER_SECRET}}
YAML
	gossip=127.0.0.1:0
	tiercache serve --config "$dir/$node.yaml" --origin "$origin" 2>"$dir/$node.log" &
	pids+=($!)
	echo $! >"$dir/$node.pid"
done
for _ in $(seq 100); do
	sleep 0.2
	for pid in "${pids[@]}"; do
		kill -0 "$pid" 2>/dev/null || { cat "$dir"/*.log >&2; exit 1; }
	done
	tiercache stats --addr "$NODE1,$NODE2,$NODE3" >/dev/null 2>&1 && break
done
haproxy -db -f "$(dirname "$0")/haproxy.cfg" -f "$(dirname "$0")/s3.cfg" &
pids+=($!)
echo "Files:  http://$LISTEN/data/${origin%%=*}/KEY"
echo "S3:     http://$S3_LISTEN"
echo "Logs:   $dir, which is left behind with the caches"
echo "Stats:  tiercache stats --addr $NODE1,$NODE2,$NODE3"
echo "Dashboard: http://$NODE1/"
wait $!
