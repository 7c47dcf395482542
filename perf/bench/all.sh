#!/usr/bin/env bash
# Prints every figure in the manual, in the format of Go's benchmarks. "make bench" runs it, and says what it needs.
set -euo pipefail
: "${TRACES:?name the folder of the five captures that docs/performance.md lists}"
: "${WIREGUARD:?name a wireguard-go, from go install golang.zx2c4.com/wireguard@latest}"
if ((EUID != 0)); then
  echo 'making namespaces needs root: use sudo' >&2
  exit 1
fi
work=$(mktemp -d)
trap 'rm -r "$work"' EXIT

# A failure shows in the output and in the exit status, and the rest goes on.
failed=0
benchmark() {
  local output
  if output=$(go test "$1" -run '^$' -benchtime 1x -timeout 1h -bench "${@:2}"); then
    grep '^Benchmark' <<< "$output" | tr -s ' \t' ' ' || failed=1
  else
    echo "$output"
    failed=1
  fi
}

# guided is compiled as the binary is.
guided() { benchmark "$@" -pgo cmd/refrain/default.pgo; }

live() { benchmark ./perf/live "$@" -program "$PWD/refrain" -wireguard "$WIREGUARD"; }

codec() {
  ./refrain bench codec "$TRACES/$1.pcap" --set compress="$2" --json |
    jq -r --arg name "$1/$2" '"BenchmarkCodec/\($name) 1 \(.encode_gbps) encode \(.decode_gbps) decode \(.aes_gcm_gbps) AES-GCM"'
}

veth() {
  ./refrain bench veth --json | jq -r '.paths[1] as $copier | .paths[] |
    "BenchmarkVeth/\(.name) 1 \(.tcp_new_gbps) new \(.tcp_new_gbps / $copier.tcp_new_gbps) new-ratio \(.tcp_repeated_gbps / $copier.tcp_repeated_gbps) repeat-ratio \(.loss_free_mpps) Mpps \(.rtt_p50_seconds * 1e6) µs"'
}

echo "version: $(./refrain version)"
awk -F '\t*: ' '{ v[$1] = $2 } END { printf "cpu: %s (family %s, model %s)\n", v["model name"], v["cpu family"], v["model"] }' /proc/cpuinfo
echo "cores: $(nproc)"
echo "linux: $(uname -r | cut -d. -f1,2)"
echo "wireguard-go: $("$WIREGUARD" --version | awk 'NR == 1 { print $2 }')"

# What a link limits. The idle tunnel takes five minutes and next to no processor time.
live RateIdle > "$work/idle" & # if it fails, its figure is missed
for _ in 1 2 3; do
  live '^BenchmarkLinks/(steady|jitter-30ms|deep-buffer|policer|busy-way-back|falls-to|swings|^loss-|satellite|128kbit|LTE)'
  live 'AccelerateDownloads/././cubic/^0%|FirstDownload/./defaults|Disk(Repeat|LongLink)|HubUplink/auto/equal|CacheOnALongLink|LabelsRepeat/cubic|Video'
done
wait
cat "$work/idle"

# What the processor limits.
for _ in 1 2 3; do
  for trace in site web backup mixed opaque; do
    codec $trace fast || failed=1
    codec $trace best || failed=1
  done
  veth || failed=1
done
benchmark . Fingerprints -benchtime 1s -count 3
guided ./perf/bench 'LineRate|Offered'
guided ./perf/sim HubEncode/noise
live '^BenchmarkRouted' -runs 7
live 'CacheAgainstABridge|HubStore'
live HubIdle

# What is computed, and so does not vary.
benchmark ./perf/analyze Savings
benchmark ./perf/sim 'Placement/^50000-trains|Discard/in-3-flows'

perf/analyze/accuracy.sh ./refrain "$work" all |
  awk 'NR > 1 { print "BenchmarkAccuracy 1", $4 + 0, "measured", $5 + 0, "predicted" }' || failed=1
exit $failed
