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
        policies:
          list-mode: lax
          files: ["${config-path}/policies/**", "!$test"]
          deny: [{pkg: github.com/tiercache/tiercache, desc: "imports run down the layers only"}]
          allow:
            - github.com/tiercache/tiercache/internal/loopback
            - github.com/tiercache/tiercache/internal/schedule
            - github.com/tiercache/tiercache/internal/textfile
        stats:
          list-mode: lax
          files: ["${config-path}/stats/**", "${config-path}/internal/meter/**", "!$test"]
          deny: [{pkg: github.com/tiercache/tiercache, desc: "imports run down the layers only"}]
          allow:
            - github.com/tiercache/tiercache/internal/stripe
            - github.com/tiercache/tiercache/policies
            - github.com/tiercache/tiercache/stats
        remote:
          list-mode: lax
          files: ["${config-path}/remote/**", "!$test"]
          deny: [{pkg: github.com/tiercache/tiercache, desc: "imports run down the layers only"}]
          allow:
            - github.com/tiercache/tiercache/internal/httpx
            - github.com/tiercache/tiercache/internal/iox
            - github.com/tiercache/tiercache/policies
            - github.com/tiercache/tiercache/remote
            - github.com/tiercache/tiercache/stats
        admission:
          list-mode: lax
          files: ["${config-path}/internal/admission/**", "!$test"]
          deny: [{pkg: github.com/tiercache/tiercache, desc: "imports run down the layers only"}]
          allow:
            - github.com/tiercache/tiercache/internal/vfs
            - github.com/tiercache/tiercache/internal/meter
            - github.com/tiercache/tiercache/policies
            - github.com/tiercache/tiercache/remote
            - github.com/tiercache/tiercache/stats
        tiers:
          list-mode: lax
          files: ["${config-path}/internal/tiers/**", "!$test"]
          deny: [{pkg: github.com/tiercache/tiercache, desc: "imports run down the layers only"}]
          allow:
            - github.com/tiercache/tiercache/internal/format
            - github.com/tiercache/tiercache/internal/admission
            - github.com/tiercache/tiercache/internal/stripe
            - github.com/tiercache/tiercache/internal/vfs
            - github.com/tiercache/tiercache/internal/meter
            - github.com/tiercache/tiercache/policies
            - github.com/tiercache/tiercache/remote
            - github.com/tiercache/tiercache/stats
        workingset:
          list-mode: lax
          files: ["${config-path}/internal/workingset/**", "!$test"]
          deny: [{pkg: github.com/tiercache/tiercache, desc: "imports run down the layers only"}]
          allow:
            - github.com/tiercache/tiercache/internal/format
            - github.com/tiercache/tiercache/internal/wire
            - github.com/tiercache/tiercache/internal/admission
            - github.com/tiercache/tiercache/internal/vfs
            - github.com/tiercache/tiercache/internal/meter
            - github.com/tiercache/tiercache/policies
            - github.com/tiercache/tiercache/remote
            - github.com/tiercache/tiercache/stats
            - github.com/tiercache/tiercache/internal/tiers
        fetch:
          list-mode: lax
          files: ["${config-path}/internal/fetch/**", "!$test"]
          deny: [{pkg: github.com/tiercache/tiercache, desc: "imports run down the layers only"}]
          allow:
            - github.com/tiercache/tiercache/internal/admission
            - github.com/tiercache/tiercache/internal/iox
            - github.com/tiercache/tiercache/internal/retry
            - github.com/tiercache/tiercache/internal/vfs
            - github.com/tiercache/tiercache/internal/meter
            - github.com/tiercache/tiercache/policies
            - github.com/tiercache/tiercache/remote
            - github.com/tiercache/tiercache/stats
            - github.com/tiercache/tiercache/internal/tiers
            - github.com/tiercache/tiercache/internal/workingset
        upload:
          list-mode: lax
          files: ["${config-path}/internal/upload/**", "!$test"]
          deny: [{pkg: github.com/tiercache/tiercache, desc: "imports run down the layers only"}]
          allow:
            - github.com/tiercache/tiercache/internal/admission
            - github.com/tiercache/tiercache/internal/fetch
            - github.com/tiercache/tiercache/internal/retry
            - github.com/tiercache/tiercache/internal/vfs
            - github.com/tiercache/tiercache/internal/meter
            - github.com/tiercache/tiercache/policies
            - github.com/tiercache/tiercache/remote
            - github.com/tiercache/tiercache/stats
            - github.com/tiercache/tiercache/internal/tiers
            - github.com/tiercache/tiercache/internal/workingset
        lifecycle:
          list-mode: lax
          files: ["${config-path}/internal/lifecycle/**", "!$test"]
          deny: [{pkg: github.com/tiercache/tiercache, desc: "imports run down the layers only"}]
          allow:
            - github.com/tiercache/tiercache/internal/schedule
            - github.com/tiercache/tiercache/internal/admission
            - github.com/tiercache/tiercache/internal/fetch
            - github.com/tiercache/tiercache/internal/upload
            - github.com/tiercache/tiercache/internal/meter
            - github.com/tiercache/tiercache/policies
            - github.com/tiercache/tiercache/remote
            - github.com/tiercache/tiercache/stats
            - github.com/tiercache/tiercache/internal/tiers
            - github.com/tiercache/tiercache/internal/workingset
        keeper:
          list-mode: lax
          files: ["${config-path}/internal/keeper/**", "!$test"]
          deny: [{pkg: github.com/tiercache/tiercache, desc: "imports run down the layers only"}]
          allow:
            - github.com/tiercache/tiercache/internal/admission
            - github.com/tiercache/tiercache/internal/fetch
            - github.com/tiercache/tiercache/internal/retry
            - github.com/tiercache/tiercache/internal/vfs
            - github.com/tiercache/tiercache/internal/lifecycle
            - github.com/tiercache/tiercache/internal/meter
            - github.com/tiercache/tiercache/policies
            - github.com/tiercache/tiercache/remote
            - github.com/tiercache/tiercache/stats
            - github.com/tiercache/tiercache/internal/tiers
            - github.com/tiercache/tiercache/internal/workingset
        commit:
          list-mode: lax
          files: ["${config-path}/internal/commit/**", "!$test"]
          deny: [{pkg: github.com/tiercache/tiercache, desc: "imports run down the layers only"}]
          allow:
            - github.com/tiercache/tiercache/internal/admission
            - github.com/tiercache/tiercache/internal/fetch
            - github.com/tiercache/tiercache/internal/keeper
            - github.com/tiercache/tiercache/internal/retry
            - github.com/tiercache/tiercache/internal/upload
            - github.com/tiercache/tiercache/internal/vfs
            - github.com/tiercache/tiercache/internal/lifecycle
            - github.com/tiercache/tiercache/internal/meter
            - github.com/tiercache/tiercache/policies
            - github.com/tiercache/tiercache/remote
            - github.com/tiercache/tiercache/stats
            - github.com/tiercache/tiercache/internal/tiers
            - github.com/tiercache/tiercache/internal/workingset
        helpers:
          list-mode: lax
          files: ["${config-path}/internal/httpx/**", "${config-path}/internal/iox/**", "${config-path}/internal/retry/**", "${config-path}/internal/stripe/**", "${config-path}/internal/vfs/**", "!$test"]
          deny: [{pkg: github.com/tiercache/tiercache, desc: "imports run down the layers only"}]
          allow:
            - github.com/tiercache/tiercache/internal/iox
            - github.com/tiercache/tiercache/internal/meter
            - github.com/tiercache/tiercache/policies
            - github.com/tiercache/tiercache/remote$
            - github.com/tiercache/tiercache/stats
        root:
          list-mode: lax
          files: ["${config-path}/*.go", "!$test"]
          deny: [{pkg: github.com/tiercache/tiercache, desc: "imports run down the layers only"}]
          allow:
            - github.com/tiercache/tiercache/internal/commit
            - github.com/tiercache/tiercache/internal/httpx
            - github.com/tiercache/tiercache/internal/keeper
            - github.com/tiercache/tiercache/internal/admission
            - github.com/tiercache/tiercache/internal/fetch
            - github.com/tiercache/tiercache/internal/retry
            - github.com/tiercache/tiercache/internal/upload
            - github.com/tiercache/tiercache/internal/vfs
            - github.com/tiercache/tiercache/internal/lifecycle
            - github.com/tiercache/tiercache/internal/meter
            - github.com/tiercache/tiercache/policies
            - github.com/tiercache/tiercache/remote
            - github.com/tiercache/tiercache/stats
            - github.com/tiercache/tiercache/internal/tiers
            - github.com/tiercache/tiercache/internal/workingset
        daemons:
          list-mode: lax
          files: ["${config-path}/internal/server/**", "${config-path}/internal/mount/**", "${config-path}/internal/replay/**", "!$test"]
          deny: [{pkg: github.com/tiercache/tiercache, desc: "imports run down the layers only"}]
          allow:
            - github.com/tiercache/tiercache/internal/loopback
            - github.com/tiercache/tiercache/internal/textfile
            - github.com/tiercache/tiercache$
            - github.com/tiercache/tiercache/internal/replay
            - github.com/tiercache/tiercache/policies
            - github.com/tiercache/tiercache/remote
            - github.com/tiercache/tiercache/stats
