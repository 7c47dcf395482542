package ctrl

import (
	"encoding/json"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"refrain/dataplane"
)

func TestDashboardAlertsAndManualNameRealMetrics(t *testing.T) {
	var served strings.Builder
	writeMetrics(&served, &dataplane.Stats{Busy: []time.Duration{0}, Cache: &dataplane.CacheStats{}, Labels: &dataplane.LabelStats{}, Acceleration: &dataplane.AccelerationStats{}, Routed: &dataplane.RoutedStats{}, Stores: dataplane.StoreStats{Saves: true}, Hub: &dataplane.HubStats{}}, nil, false)
	writeMetrics(&served, &dataplane.Stats{Disk: dataplane.DiskStats{Size: 1}}, nil, false)
	names, reasons := regexp.MustCompile(`refrain_\w+`), regexp.MustCompile(`reason[=!]~?\\?"([\w|-]+)`)
	for _, path := range []string{"packaging/grafana.json", "packaging/alerts.yml", "docs/metrics.md"} {
		content, err := os.ReadFile("../" + path)
		if err != nil || !names.Match(content) || strings.HasSuffix(path, ".json") && !json.Valid(content) {
			t.Fatal(path, "is missing, empty or broken:", err)
		}
		for _, name := range names.FindAllString(string(content), -1) {
			if !strings.Contains(served.String(), "# HELP "+name+" ") {
				t.Errorf("%s names %s, which is not served", path, name)
			}
		}
		for _, match := range reasons.FindAllStringSubmatch(string(content), -1) {
			for reason := range strings.SplitSeq(match[1], "|") {
				if !strings.Contains(served.String(), `reason="`+reason+`"`) {
					t.Errorf("%s names the reason %s, which is not served", path, reason)
				}
			}
		}
	}
	manual, _ := os.ReadFile("../docs/metrics.md")
	for _, match := range regexp.MustCompile(`HELP (\w+)|reason="([\w-]+)`).FindAllStringSubmatch(served.String(), -1) {
		if !strings.Contains(string(manual), "`"+match[1]+match[2]+"`") {
			t.Errorf("the manual lacks %s", match[1]+match[2])
		}
	}
}
