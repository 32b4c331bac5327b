version: "2"

run:
  build-tags: [bench]

linters:
  enable:
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - gocritic
    - gosec
    - intrange
    - misspell
    - modernize
    - nilerr
    - noctx
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
    - wastedassign
  settings:
    depguard:
      rules:
        # Imports point down the table in ARCHITECTURE.md. Each rule names a folder, and
        # exempts that folder and those above it.
        cli:
          files: ["!$test", "!**/internal/{cli,testbed}/**", "!**/cmd/**"]
          deny: [{ pkg: github.com/rcm-cli/rcm/internal/cli, desc: imports point down }]
        ops:
          files: ["!$test", "!**/internal/{cli,ops,testbed}/**", "!**/pkg/apply/**"]
          deny: [{ pkg: github.com/rcm-cli/rcm/internal/ops, desc: imports point down }]
        repair:
          files: ["!$test", "!**/internal/{cli,ops,repair,testbed}/**"]
          deny: [{ pkg: github.com/rcm-cli/rcm/internal/repair, desc: imports point down }]
        inspect:
          files: ["!$test", "!**/internal/{cli,ops,repair,inspect,testbed}/**"]
          deny: [{ pkg: github.com/rcm-cli/rcm/internal/inspect, desc: imports point down }]
        nodes:
          files: ["!$test", "!**/internal/{cli,ops,repair,inspect,nodes,testbed}/**", "!**/pkg/apply/**"]
          deny: [{ pkg: github.com/rcm-cli/rcm/internal/nodes, desc: imports point down }]
        planners:
          files: ["**/internal/{move,transfer,health,placement,server,support}/**", "**/pkg/cluster/**", "!$test"]
          deny: [{ pkg: github.com/rcm-cli/rcm/pkg, desc: the Go API is built on these }]
          list-mode: lax
          allow: [github.com/rcm-cli/rcm/pkg/cluster]
        move:
          files: ["!$test", "!**/internal/{cli,ops,repair,inspect,nodes,move,testbed}/**", "!**/pkg/{load,rebalance,reshard}/**"]
          deny: [{ pkg: github.com/rcm-cli/rcm/internal/move, desc: imports point down }]
        transfer:
          files: ["!$test", "!**/internal/{cli,ops,repair,inspect,nodes,move,transfer,testbed}/**", "!**/pkg/{load,rebalance,reshard}/**"]
          deny: [{ pkg: github.com/rcm-cli/rcm/internal/transfer, desc: imports point down }]
        health:
          files: ["!$test", "!**/internal/{cli,ops,repair,inspect,nodes,move,transfer,health,testbed}/**", "!**/pkg/{apply,load,rebalance,reshard,health}/**"]
          deny: [{ pkg: github.com/rcm-cli/rcm/internal/health, desc: imports point down }]
        placement:
          files: ["!$test", "!**/internal/{cli,ops,repair,inspect,nodes,move,transfer,health,placement,testbed}/**", "!**/pkg/{apply,load,rebalance,reshard,health}/**"]
          deny: [{ pkg: github.com/rcm-cli/rcm/internal/placement, desc: imports point down }]
        server:
          files: ["!$test", "!**/internal/{cli,ops,repair,inspect,nodes,move,transfer,health,placement,server,testbed}/**", "!**/pkg/{apply,load,rebalance,reshard,health}/**"]
          deny: [{ pkg: github.com/rcm-cli/rcm/internal/server, desc: imports point down }]
          list-mode: lax
          allow: [github.com/rcm-cli/rcm/internal/server/lease] # the lock of pkg/cluster
        testbed:
          files: ["!$test", "!**/internal/testbed/**"]
          deny: [{ pkg: github.com/rcm-cli/rcm/internal/testbed, desc: it is for tests }]
        methods:
          files: ["**/internal/move/*/**", "!$test"]
          deny: [{ pkg: "github.com/rcm-cli/rcm/internal/move$", desc: a method of moving sees only its route }]
        classic:
          files: ["!$test", "!**/internal/cli/{app,root}.go"]
          deny: [{ pkg: github.com/rcm-cli/rcm/internal/cli/classic, desc: no command knows which spelling was used }]
        flags:
          files: ["!$test", "!**/internal/{cli,testbed}/**"]
          deny: [{ pkg: github.com/spf13, desc: only the command line knows flags }]
        pure:
          files: ["**/pkg/rebalance/*.go", "**/internal/placement/*.go", "**/internal/health/**", "**/pkg/health/*.go", "!$test"]
          deny:
            - { pkg: context, desc: planners are pure }
            - { pkg: os, desc: planners are pure }
            - { pkg: math/rand, desc: planners are deterministic }
    errcheck:
      exclude-functions: [fmt.Fprint, fmt.Fprintf, fmt.Fprintln]
    gosec:
      excludes:
        - G115 # conversions of slots and counts, whose ranges are checked where they enter
        - G204 # running the server that the user names is the point
        - G304 # and so is reading the files that the user names
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets: [std-error-handling]

formatters:
  enable: [gofumpt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/rcm-cli/rcm]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
