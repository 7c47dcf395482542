#!/usr/bin/env bash
# Prints every figure in docs/performance.md. Run it through "make bench" on a quiet
# machine: as root for the live parts, and with TRACES naming a folder of captures.
set -euo pipefail
shopt -s nullglob
traces=("${TRACES:-/nonexistent}"/*.pcap)

title() { printf '\n== %s\n' "$*"; }

benchmark() { go test "$1" -run '^$' -bench "$2" -benchtime "${3:-1x}" | grep '^Benchmark' | tr -s ' \t' ' '; }

# codec prints, for each kind of traffic, the run of three whose encoding ratio is the median.
codec() {
  title "bench codec $*"
  printf '%s\n' 'traffic saved | encode: Gbit/s Mpps of-AES | decode: Gbit/s Mpps of-AES | AES-GCM: Gbit/s'
  for input in '' "${traces[@]}"; do
    for _ in 1 2 3; do ./refrain bench codec ${input:+"$input"} "$@" | grep %; done
  done | LC_ALL=C sort -b -k1,1 -k5,5n | awk 'NR % 3 == 2'
}

./refrain version
title 'Fingerprints of 1448 bytes'
benchmark . 'Fingerprints|Anchors' 1s
benchmark ./perf/bench Restic 1s

codec --set compress=off
codec --set compress=off --set workers=2
codec --set compress=fast
codec --set compress=off --set cpu-kernel=avx2
codec --set compress=off --set cpu-kernel=portable
codec --set compress=best
codec --set compress=off --set store-size=5GiB

title 'Minimal frames, in the time of sealing one datagram; awkward payloads, against new text'
go test -pgo cmd/refrain/default.pgo ./perf/bench -run '^$' -bench 'Minimal|Awkward' -benchtime 1x -count 3 | grep '^Benchmark' | tr -s ' \t' ' '

if ((${#traces[@]})); then
  title 'Savings, in percent'
  benchmark ./perf/analyze Savings
fi
if ((EUID == 0)); then
  title 'bench veth compress=off'
  for _ in 1 2 3; do ./refrain bench veth --set compress=off; done
  title 'Live'
  for _ in 1 2 3; do benchmark ./perf/live SlowLink; done
  benchmark ./perf/live 'Overload|Recovery|Idle'
fi
