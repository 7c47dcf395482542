version: "2"
run:
  build-tags: [manual, drivers]
linters:
  default: standard
  enable: [copyloopvar, depguard, errorlint, gocritic, intrange, misspell, nilerr, revive, unconvert, unparam, usestdlibvars, wastedassign]
  settings:
    errcheck:
      # What is only read, or printed for a person, has no error worth acting on.
      exclude-functions: [fmt.Fprint, fmt.Fprintf, fmt.Fprintln]
    staticcheck:
      dot-import-whitelist: [github.com/mmcloughlin/avo/build, github.com/mmcloughlin/avo/operand, github.com/mmcloughlin/avo/reg]
    # A package imports only from the rows below its own: see docs/architecture.md.
    depguard:
      rules:
        perf:
          files: ["**/perf/**"]
          deny: [{pkg: refrain/cmd}]
        ctrl:
          files: ["**/ctrl/**"]
          deny: [{pkg: refrain/cmd}, {pkg: refrain/perf}, {pkg: refrain/label}, {pkg: refrain/internal/peer}]
        dataplane:
          files: ["**/dataplane/**"]
          deny: [{pkg: refrain/cmd}, {pkg: refrain/perf}, {pkg: refrain/label}, {pkg: refrain/ctrl}]
        label:
          files: ["**/label/**", "!$test"]
          list-mode: lax
          allow: [refrain/ctrl, refrain/label]
          deny: [{pkg: refrain}]
        peer:
          files: ["**/internal/peer/**", "!$test"]
          list-mode: lax
          allow: [refrain$, refrain/cache, refrain/shim, refrain/workers, refrain/internal/disk, refrain/internal/mem, refrain/internal/packet, refrain/internal/probe, refrain/internal/protocol, refrain/internal/queue, refrain/internal/rate, refrain/internal/repair, refrain/internal/settings, refrain/internal/tier, refrain/internal/tunnel]
          deny: [{pkg: refrain}]
        httpcache:
          files: ["**/internal/httpcache/**", "!$test"]
          list-mode: lax
          allow: [refrain/workers, refrain/internal/flock, refrain/internal/httpcache/intercept, refrain/internal/objects, refrain/internal/packet, refrain/internal/tcp]
          deny: [{pkg: refrain}]
        connections:
          files: ["**/internal/accelerate/**", "**/internal/labels/**", "!$test"]
          list-mode: lax
          allow: [refrain/internal/packet, refrain/internal/tcp]
          deny: [{pkg: refrain}]
        probe:
          files: ["**/internal/probe/**", "!$test"]
          list-mode: lax
          allow: [refrain/cache, refrain/workers, refrain/internal/disk]
          deny: [{pkg: refrain}]
        tier:
          files: ["**/internal/tier/**", "!$test"]
          list-mode: lax
          allow: [refrain$, refrain/cache, refrain/shim, refrain/workers, refrain/internal/disk, refrain/internal/human, refrain/internal/mem, refrain/internal/vector]
          deny: [{pkg: refrain}]
        disk:
          files: ["**/internal/disk/**", "!$test"]
          list-mode: lax
          allow: [refrain$, refrain/cache, refrain/shim, refrain/internal/flock, refrain/internal/human, refrain/internal/mem]
          deny: [{pkg: refrain}]
        nic:
          files: ["**/internal/nic/**", "!$test"]
          list-mode: lax
          allow: [refrain/bpf, refrain/xsk, refrain/internal/mem, refrain/internal/packet]
          deny: [{pkg: refrain}]
        tun:
          files: ["**/internal/tun/**", "!$test"]
          list-mode: lax
          allow: [refrain/internal/packet, refrain/internal/wgconf]
          deny: [{pkg: refrain}]
        shim:
          files: ["**/shim/**", "!$test"]
          list-mode: lax
          allow: [refrain$, refrain/cache, refrain/internal/flows, refrain/internal/mem, refrain/internal/packet, refrain/internal/protocol, refrain/internal/vector]
          deny: [{pkg: refrain}, {pkg: os$}, {pkg: time$}]
        tunnel:
          files: ["**/internal/tunnel/**", "!$test"]
          list-mode: lax
          allow: [refrain/internal/mem, refrain/internal/protocol, refrain/internal/rate, refrain/internal/repair, refrain/internal/replay]
          deny: [{pkg: refrain}]
        queue:
          files: ["**/internal/queue/**", "!$test"]
          list-mode: lax
          allow: [refrain/internal/mem, refrain/internal/packet, refrain/internal/rate, refrain/internal/video]
          deny: [{pkg: refrain}]
        repair:
          files: ["**/internal/repair/**", "!$test"]
          list-mode: lax
          allow: [refrain/internal/mem, refrain/internal/protocol, refrain/internal/rate, refrain/internal/replay]
          deny: [{pkg: refrain}]
        ground-floor:
          files:
            - "!$test"
            - "!**/cmd/**"
            - "!**/perf/**"
            - "!**/ctrl/**"
            - "!**/dataplane/**"
            - "!**/label/**"
            - "!**/internal/peer/**"
            - "!**/internal/httpcache/**"
            - "!**/internal/accelerate/**"
            - "!**/internal/labels/**"
            - "!**/internal/probe/**"
            - "!**/internal/tier/**"
            - "!**/internal/disk/**"
            - "!**/internal/nic/**"
            - "!**/internal/tun/**"
            - "!**/shim/**"
            - "!**/internal/tunnel/**"
            - "!**/internal/queue/**"
            - "!**/internal/repair/**"
          list-mode: lax
          allow: [refrain/internal/gf2, refrain/internal/human, refrain/internal/mem, refrain/internal/packet, refrain/internal/protocol, refrain/internal/vector, refrain/internal/wgconf]
          deny: [{pkg: refrain}]
  exclusions:
    generated: strict
    rules:
      - {linters: [errcheck], source: '^\s*defer .*(Close|RemoveAll)\(.*\)$'}
      - {linters: [revive], path: internal/rabingen, text: dot-imports}
formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [refrain]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
