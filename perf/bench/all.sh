#!/usr/bin/env bash
# Prints every figure in the manual. Run it through "make bench" on a quiet machine:
# as root for the live parts, and with TRACES naming a folder of captures.
set -euo pipefail
shopt -s nullglob
traces=("${TRACES:-/nonexistent}"/*.pcap)

title() { printf '\n== %s\n' "$*"; }

# benchmark goes on after a failure, which shows in the output and in the exit status.
failed=0
benchmark() {
  go test "$1" -run '^$' -benchtime 1x -timeout 1h -bench "${@:2}" | grep -E '^Benchmark|FAIL|SKIP' | tr -s ' \t' ' ' || failed=1
}

# guided runs benchmarks of the pipeline, compiled as the binary is.
guided() { benchmark ./perf/bench "$@" -pgo cmd/refrain/default.pgo; }

# calmest keeps, of the five runs of each kind of traffic, the one in which AES-GCM was fastest.
# The neighbours of a virtual machine only ever slow it.
calmest() { awk '{ print $NF, $0 }' | LC_ALL=C sort -b -k2,2 -k1,1n | awk 'NR % 5 == 0' | cut -d' ' -f2-; }

codec() {
  title "bench codec $*"
  printf '%s\n' 'traffic saved | encode: Gbit/s Mpps of-AES | decode: Gbit/s Mpps of-AES | AES-GCM: Gbit/s'
  for _ in {1..5}; do
    for input in '' "${traces[@]}"; do ./refrain bench codec ${input:+"$input"} "$@" | grep %; done
  done | calmest
}

./refrain version
title 'Fingerprints of 1448 bytes'
benchmark . 'Fingerprints|Anchors' -benchtime 1s -count 3
benchmark ./perf/bench Restic -benchtime 1s -count 3

title 'One worker, offered 0.37 of the speed of AES-GCM'
guided LineRate

codec --set compress=off
codec --set compress=fast
if [[ $(./refrain version) == *avx512* ]]; then
  codec --set compress=off --set cpu-kernel=avx2
fi
codec --set compress=off --set cpu-kernel=portable
codec --set compress=best

title 'Two workers against one, and a store ten times as large'
guided Scaling

title 'Minimal frames, in the time of sealing one datagram; awkward payloads, against new text'
guided 'Minimal|Awkward' -count 5

title 'Repair on a clean link, against none'
guided RepairWhenClean

if ((${#traces[@]})); then
  title 'Savings against the offered rate'
  guided Offered
  title 'A paced link, against an unpaced one'
  guided Paced
  title 'Both ways and store-dir, against none'
  guided Stores
  title 'Savings, in percent'
  benchmark ./perf/analyze Savings
fi
title 'Video on a congested link'
benchmark ./perf/sim Discard

title 'A hub with busy peers, against a node with one'
benchmark ./perf/sim HubEncode -pgo cmd/refrain/default.pgo

title 'Where to cache, and the memory of a million names'
benchmark ./perf/sim Placement
benchmark ./internal/httpcache Million

if ((EUID == 0)); then
  title 'bench veth'
  for _ in 1 2 3; do ./refrain bench veth; done
  title 'Live'
  for _ in 1 2 3; do benchmark ./perf/live SlowLink; done
  benchmark ./perf/live 'Stores|Accelerate|RepairOff|RepairRealTime|RepairOverdriven|Rate(Partly|On)|Video'
  title 'A store on the disk'
  jobs=$(mktemp -d)
  perf/live/jobs.sh "$jobs" || failed=1
  benchmark ./perf/live 'Disk(Repeat|LongLink|Jobs)' -jobs "$jobs" -count 3
  rm -r "$jobs"
  benchmark ./perf/live DiskGrowth
  benchmark ./perf/live 'FirstDownload|PingBeside' -count 3
  benchmark ./perf/live Unrepaired
  benchmark ./perf/live RepairDownload -count 7
  title 'A routed tunnel, beside the wireguard-go that WIREGUARD names'
  benchmark ./perf/live '^BenchmarkRouted' -wireguard "${WIREGUARD:-}" -runs 7
  title 'A hub'
  benchmark ./perf/live 'Hub(Idle|Store|Uplink)' -count 3
  benchmark ./perf/live 'Hub(Removal|Busy)' -runs 5
  title 'Links as they are'
  benchmark ./perf/live 'Links|RateIdle' -timeout 2h
  benchmark ./perf/live 'RateStart|RateSteps' -count 5
  benchmark ./perf/live RepairDownload/auto/2 -count 30
  benchmark ./perf/live RateShares -count 5
  benchmark ./perf/live 'Cache|Labels|Overload|Burst|SocketMode|Recovery|Failover|Idle'
  title 'What analyze predicts, against a real tunnel'
  captures=$(mktemp -d)
  perf/analyze/accuracy.sh ./refrain "$captures" || failed=1
  rm -r "$captures"
fi
exit $failed
