version: "2"

run:
  timeout: 15m

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/tiercache/tiercache]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0

linters:
  default: standard
  enable: [depguard, errorlint, gocritic, misspell, nolintlint, revive, unconvert, usestdlibvars]
  exclusions:
    presets: [std-error-handling]
    rules:
      - {linters: [errcheck], source: "defer \\w+\\.Abort\\(\\)"}
  settings:
    gocritic:
      disabled-checks: [exitAfterDefer]
    usestdlibvars:
      http-status-code: false
    revive:
      rules:
        - name: context-as-argument
          arguments: [{allowTypesBefore: "*testing.T,testing.TB"}]
        - name: error-strings
        - name: exported
        - name: indent-error-flow
        - name: package-comments
        - name: receiver-naming
        - name: unused-parameter
        - name: var-naming
    # Imports run down the table in docs/architecture.md. Each rule denies the
    # whole module, and then allows the layers below.
    depguard:
      rules:
        schema:
          list-mode: lax
          files: ["${config-path}/policies/**", "${config-path}/stats/**", "!$test"]
          deny: &module [{pkg: github.com/tiercache/tiercache, desc: "imports run down the table only"}]
          allow:
            - github.com/tiercache/tiercache/internal/input
        shared:
          list-mode: lax
          files: ["${config-path}/internal/accesslog/**", "${config-path}/internal/codec/**", "${config-path}/internal/httpx/**", "${config-path}/internal/input/**", "${config-path}/internal/iox/**", "${config-path}/internal/knobs/**", "${config-path}/internal/meter/**", "${config-path}/internal/metrics/**", "${config-path}/internal/paged/**", "${config-path}/internal/s3x/**", "${config-path}/internal/stored/**", "${config-path}/internal/vfs/**", "${config-path}/internal/xrootx/**", "!$test"]
          deny: *module
          allow:
            - github.com/tiercache/tiercache/internal/iox
            - github.com/tiercache/tiercache/remote$
            - github.com/tiercache/tiercache/stats
        remote:
          list-mode: lax
          files: ["${config-path}/remote/**", "!$test"]
          deny: *module
          allow:
            - github.com/tiercache/tiercache/internal/httpx
            - github.com/tiercache/tiercache/internal/iox
            - github.com/tiercache/tiercache/internal/s3x
            - github.com/tiercache/tiercache/internal/xrootx
            - github.com/tiercache/tiercache/remote
        admission:
          list-mode: lax
          files: ["${config-path}/admission/**", "!$test"]
          deny: *module
          allow:
            - github.com/tiercache/tiercache/internal/stored
            - github.com/tiercache/tiercache/policies
            - github.com/tiercache/tiercache/remote$
            - github.com/tiercache/tiercache/stats
        parts-of-tiers:
          list-mode: lax
          files: ["${config-path}/tiers/internal/**", "!$test"]
          deny: *module
          allow:
            - github.com/tiercache/tiercache/admission
            - github.com/tiercache/tiercache/internal/codec
            - github.com/tiercache/tiercache/internal/iox
            - github.com/tiercache/tiercache/internal/meter
            - github.com/tiercache/tiercache/internal/vfs
        tiers:
          list-mode: lax
          files: ["${config-path}/tiers/*.go", "!$test"]
          deny: *module
          allow:
            - github.com/tiercache/tiercache/admission
            - github.com/tiercache/tiercache/internal/codec
            - github.com/tiercache/tiercache/internal/knobs
            - github.com/tiercache/tiercache/internal/meter
            - github.com/tiercache/tiercache/internal/paged
            - github.com/tiercache/tiercache/internal/vfs
            - github.com/tiercache/tiercache/remote$
            - github.com/tiercache/tiercache/tiers/internal
        workingset:
          list-mode: lax
          files: ["${config-path}/workingset/**", "!$test"]
          deny: *module
          allow:
            - github.com/tiercache/tiercache/internal/codec
            - github.com/tiercache/tiercache/internal/knobs
            - github.com/tiercache/tiercache/internal/stored
            - github.com/tiercache/tiercache/internal/vfs
            - github.com/tiercache/tiercache/remote$
            - github.com/tiercache/tiercache/tiers
        lifecycle:
          list-mode: lax
          files: ["${config-path}/lifecycle/**", "!$test"]
          deny: *module
          allow:
            - github.com/tiercache/tiercache/admission
            - github.com/tiercache/tiercache/internal/codec
            - github.com/tiercache/tiercache/internal/input
            - github.com/tiercache/tiercache/internal/meter
            - github.com/tiercache/tiercache/internal/paged
            - github.com/tiercache/tiercache/policies
            - github.com/tiercache/tiercache/stats
            - github.com/tiercache/tiercache/tiers
            - github.com/tiercache/tiercache/workingset
        origin:
          list-mode: lax
          files: ["${config-path}/internal/engine/origin/**", "${config-path}/internal/engine/retry/**", "!$test"]
          deny: *module
          allow:
            - github.com/tiercache/tiercache/internal/engine/retry
            - github.com/tiercache/tiercache/internal/meter
            - github.com/tiercache/tiercache/internal/stored
            - github.com/tiercache/tiercache/policies
            - github.com/tiercache/tiercache/remote$
            - github.com/tiercache/tiercache/tiers
        readahead:
          list-mode: lax
          files: ["${config-path}/internal/engine/readahead/**", "!$test"]
          deny: *module
          allow:
            - github.com/tiercache/tiercache/internal/engine/readahead/parquet
        fetch:
          list-mode: lax
          files: ["${config-path}/internal/engine/fetch/**", "!$test"]
          deny: *module
          allow:
            - github.com/tiercache/tiercache/internal/stored
            - github.com/tiercache/tiercache/admission
            - github.com/tiercache/tiercache/internal/engine/origin
            - github.com/tiercache/tiercache/internal/engine/readahead
            - github.com/tiercache/tiercache/internal/engine/retry
            - github.com/tiercache/tiercache/internal/meter
            - github.com/tiercache/tiercache/policies
            - github.com/tiercache/tiercache/remote$
            - github.com/tiercache/tiercache/tiers
        versions:
          list-mode: lax
          files: ["${config-path}/internal/engine/versions/**", "!$test"]
          deny: *module
          allow:
            - github.com/tiercache/tiercache/admission
            - github.com/tiercache/tiercache/internal/engine/fetch
            - github.com/tiercache/tiercache/internal/engine/origin
            - github.com/tiercache/tiercache/internal/httpx
            - github.com/tiercache/tiercache/internal/meter
            - github.com/tiercache/tiercache/policies
            - github.com/tiercache/tiercache/remote$
            - github.com/tiercache/tiercache/tiers
            - github.com/tiercache/tiercache/workingset
        engine:
          list-mode: lax
          files: ["${config-path}/internal/engine/**", "!$test"]
          deny: *module
          allow:
            - github.com/tiercache/tiercache/internal/input
            - github.com/tiercache/tiercache/admission
            - github.com/tiercache/tiercache/internal/codec
            - github.com/tiercache/tiercache/internal/engine
            - github.com/tiercache/tiercache/internal/httpx
            - github.com/tiercache/tiercache/internal/iox
            - github.com/tiercache/tiercache/internal/knobs
            - github.com/tiercache/tiercache/internal/meter
            - github.com/tiercache/tiercache/internal/metrics
            - github.com/tiercache/tiercache/internal/testkit
            - github.com/tiercache/tiercache/lifecycle
            - github.com/tiercache/tiercache/internal/stored
            - github.com/tiercache/tiercache/policies
            - github.com/tiercache/tiercache/remote
            - github.com/tiercache/tiercache/stats
            - github.com/tiercache/tiercache/tiers
            - github.com/tiercache/tiercache/workingset
        faces:
          list-mode: lax
          files: ["${config-path}/*.go", "${config-path}/cluster/**", "${config-path}/httpapi/**", "!$test"]
          deny: *module
          allow:
            - github.com/tiercache/tiercache/internal/fleet
            - github.com/tiercache/tiercache$
            - github.com/tiercache/tiercache/admission
            - github.com/tiercache/tiercache/internal/engine
            - github.com/tiercache/tiercache/internal/front
            - github.com/tiercache/tiercache/internal/iox
            - github.com/tiercache/tiercache/lifecycle
            - github.com/tiercache/tiercache/policies
            - github.com/tiercache/tiercache/remote$
            - github.com/tiercache/tiercache/stats
            - github.com/tiercache/tiercache/tiers
            - github.com/tiercache/tiercache/workingset
        fleet:
          list-mode: lax
          files: ["${config-path}/internal/fleet/**", "!$test"]
          deny: *module
          allow:
            - github.com/tiercache/tiercache/internal/codec
            - github.com/tiercache/tiercache/internal/engine
            - github.com/tiercache/tiercache/policies
            - github.com/tiercache/tiercache/remote$
            - github.com/tiercache/tiercache/stats
            - github.com/tiercache/tiercache/tiers$
            - github.com/tiercache/tiercache/workingset
        fronts:
          list-mode: lax
          files: ["${config-path}/internal/front/**", "!${config-path}/internal/front/fronttest/**", "!$test"]
          deny: *module
          allow:
            - github.com/tiercache/tiercache/internal/input
            - github.com/tiercache/tiercache/admission
            - github.com/tiercache/tiercache/internal/accesslog
            - github.com/tiercache/tiercache/internal/engine
            - github.com/tiercache/tiercache/internal/front
            - github.com/tiercache/tiercache/internal/httpx
            - github.com/tiercache/tiercache/internal/iox
            - github.com/tiercache/tiercache/internal/meter
            - github.com/tiercache/tiercache/internal/s3x
            - github.com/tiercache/tiercache/internal/xrootx
            - github.com/tiercache/tiercache/policies
            - github.com/tiercache/tiercache/remote$
            - github.com/tiercache/tiercache/remote/s3store
            - github.com/tiercache/tiercache/stats
            - github.com/tiercache/tiercache/workingset
        tools:
          list-mode: lax
          files: ["${config-path}/internal/tool/**", "!$test"]
          deny: *module
          allow:
            - github.com/tiercache/tiercache/internal/xrootx
            - github.com/tiercache/tiercache/remote/xrootstore
            - github.com/tiercache/tiercache$
            - github.com/tiercache/tiercache/internal/accesslog
            - github.com/tiercache/tiercache/internal/engine$
            - github.com/tiercache/tiercache/internal/engine/commit
            - github.com/tiercache/tiercache/internal/engine/fetch
            - github.com/tiercache/tiercache/workingset
            - github.com/tiercache/tiercache/internal/front/server
            - github.com/tiercache/tiercache/internal/input
            - github.com/tiercache/tiercache/internal/tool
            - github.com/tiercache/tiercache/lifecycle
            - github.com/tiercache/tiercache/policies
            - github.com/tiercache/tiercache/remote$
            - github.com/tiercache/tiercache/stats
