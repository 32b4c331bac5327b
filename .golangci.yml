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
        # Imports run one way: cli -> operations -> planners -> cluster.
        edge:
          files: ["!**/internal/cli/**", "!**/internal/cli/ui/**", "!**/cmd/**", "!$test"]
          deny:
            - pkg: github.com/rcm-cli/rcm/internal/cli/ui
              desc: only the command line shows or asks anything
            - pkg: github.com/spf13
              desc: only the command line knows flags
        core:
          files: ["**/pkg/cluster/*.go", "!$test"]
          deny:
            - pkg: github.com/rcm-cli/rcm
              desc: everything else builds on this package
          list-mode: lax
          allow: [github.com/rcm-cli/rcm/internal/server/lease, github.com/rcm-cli/rcm/internal/support/poll, github.com/rcm-cli/rcm/internal/support/trace]
        pure:
          files: ["**/pkg/rebalance/*.go", "**/internal/placement/*.go", "**/internal/health/*.go", "**/internal/health/gate/*.go", "**/pkg/health/*.go", "!$test"]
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
