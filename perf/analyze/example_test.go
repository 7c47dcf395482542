package analyze_test

import (
	"context"
	"fmt"
	"strings"

	"refrain/perf/analyze"
)

func ExampleRun() {
	report, err := analyze.Run(context.Background(), analyze.Options{
		Inputs:   []string{"-"},
		Stdin:    strings.NewReader(strings.Repeat("And miles to go before I sleep. ", 100_000)),
		Settings: []string{"store-size=16MiB"},
	})
	fmt.Println(report.WireSavedPercent > 90, report.Mismatches, err)
	// Output: true 0 <nil>
}
