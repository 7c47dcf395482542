package bench_test

import (
	"context"
	"fmt"
	"strings"

	"refrain/dataplane"
	"refrain/perf/bench"
)

func ExampleCodec() {
	settings := dataplane.DefaultSettings()
	settings.StoreSize = 1 << 20
	report, err := bench.Codec(context.Background(), settings, "-", strings.NewReader(strings.Repeat("encore ", 100_000)))
	fmt.Println(report.Frames, report.EncodeGbps > 0, err)
	// Output: 484 true <nil>
}
