version: 2
project_name: rcm

before:
  hooks:
    - make manual

builds:
  - main: ./cmd/rcm
    env: [CGO_ENABLED=0]
    goos: [linux, darwin, windows]
    goarch: [amd64, arm64]
    flags: [-trimpath, -buildvcs=true] # the commit that rcm version prints
    ldflags: ["-s -w -X github.com/rcm-cli/rcm/internal/cli.release={{ .Version }}"]
    mod_timestamp: "{{ .CommitTimestamp }}"

archives:
  - formats: [tar.gz]
    format_overrides:
      - goos: windows
        formats: [zip]
    files:
      - LICENSE
      - README.md
      - CHANGELOG.md
      - ARCHITECTURE.md
      - CONTRIBUTING.md
      - SECURITY.md
      - TESTING.md
      - docs/*.md
      - { src: build/man/*, dst: man, strip_parent: true }
      - { src: build/completions/*, dst: completions, strip_parent: true }

checksum:
  name_template: checksums.txt

nfpms:
  - formats: [deb, rpm]
    file_name_template: "{{ .ConventionalFileName }}"
    description: Create, check, grow, rebalance and repair Redis and Valkey clusters
    maintainer: The rcm authors
    license: MIT
    section: database
    contents:
      - { src: build/man/*.1.gz, dst: /usr/share/man/man1/, file_info: &readable { mode: 0644 } }
      - { src: build/completions/rcm.bash, dst: /usr/share/bash-completion/completions/rcm, file_info: *readable }
      - { src: build/completions/rcm.fish, dst: /usr/share/fish/vendor_completions.d/rcm.fish, file_info: *readable }
      - { src: build/completions/_rcm, dst: /usr/share/zsh/vendor-completions/_rcm, file_info: *readable, packager: deb }
      - { src: build/completions/_rcm, dst: /usr/share/zsh/site-functions/_rcm, file_info: *readable, packager: rpm }
      - { src: docs/*.md, dst: /usr/share/doc/rcm/, file_info: *readable }
      - { src: LICENSE, dst: /usr/share/doc/rcm/copyright, file_info: *readable }
