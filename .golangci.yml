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
          deny: [{pkg: refrain/cmd}, {pkg: refrain/perf}]
        dataplane:
          files: ["**/dataplane/**"]
          deny: [{pkg: refrain/cmd}, {pkg: refrain/perf}, {pkg: refrain/ctrl}]
        shim:
          files: ["**/shim/**", "!$test"]
          list-mode: lax
          allow: [refrain$, refrain/cache, refrain/internal/mem, refrain/internal/packet, refrain/internal/vector]
          deny: [{pkg: refrain}, {pkg: os$}, {pkg: time$}]
        nic:
          files: ["**/internal/nic/**"]
          list-mode: lax
          allow: [refrain/bpf, refrain/xsk, refrain/internal/mem, refrain/internal/packet]
          deny: [{pkg: refrain}]
        queue:
          files: ["**/internal/queue/**"]
          list-mode: lax
          allow: [refrain/internal/packet, refrain/internal/video]
          deny: [{pkg: refrain}]
        edge:
          files: ["**/internal/edge/**"]
          list-mode: lax
          allow: [refrain/internal/tcp, refrain/internal/packet, refrain/workers]
          deny: [{pkg: refrain}]
        tcp:
          files: ["**/internal/tcp/**"]
          list-mode: lax
          allow: [refrain/internal/packet]
          deny: [{pkg: refrain}]
        accelerate:
          files: ["**/internal/accelerate/**"]
          list-mode: lax
          allow: [refrain/internal/tcp, refrain/internal/packet]
          deny: [{pkg: refrain}]
        mrtcp:
          files: ["**/internal/mrtcp/**"]
          list-mode: lax
          allow: [refrain/internal/tcp, refrain/internal/packet]
          deny: [{pkg: refrain}]
        label:
          files: ["**/label/**"]
          list-mode: lax
          allow: [refrain/ctrl, refrain/label]
          deny: [{pkg: refrain}]
        objects:
          files: ["**/internal/objects/**"]
          list-mode: lax
          allow: [refrain/internal/edge, refrain/internal/tcp, refrain/internal/flock, refrain/workers]
          deny: [{pkg: refrain}]
        keeper:
          files: ["**/internal/keeper/**"]
          list-mode: lax
          allow: [refrain$, refrain/cache, refrain/shim, refrain/internal/flock, refrain/internal/human, refrain/internal/mem]
          deny: [{pkg: refrain}]
        ground-floor:
          files: ["!**/internal/keeper/**", "!**/internal/edge/**", "!**/internal/tcp/**", "!**/internal/accelerate/**", "!**/internal/mrtcp/**", "!**/label/**", "!**/internal/objects/**", "!**/internal/queue/**", "!**/cmd/**", "!**/perf/**", "!**/ctrl/**", "!**/dataplane/**", "!**/shim/**", "!**/internal/probe/**", "!**/internal/nic/**", "!$test"]
          list-mode: lax
          allow: [refrain/internal/mem, refrain/internal/gf2, refrain/internal/human]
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
