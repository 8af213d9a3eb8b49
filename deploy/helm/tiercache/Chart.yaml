apiVersion: v2
name: tiercache
description: A fleet of caches that downloads each block from an object store once
# make dist sets both to the release's version.
version: 0.0.0
appVersion: latest
kubeVersion: ">=1.25.0-0"
