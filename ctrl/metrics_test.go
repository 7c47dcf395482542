package ctrl

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"refrain/dataplane"
)

func TestDashboardAlertsAndManualNameRealMetrics(t *testing.T) {
	var served strings.Builder
	writeMetrics(&served, &dataplane.Stats{Busy: []time.Duration{0}, Cache: &dataplane.CacheStats{}, Labels: &dataplane.LabelStats{}, Acceleration: &dataplane.AccelerationStats{}, Routed: &dataplane.RoutedStats{}, Stores: dataplane.StoreStats{Saves: true}, Hub: &dataplane.HubStats{}}, nil, false)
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

func TestPrometheusAcceptsTheAlertsAndTheDashboard(t *testing.T) {
	if _, err := exec.LookPath("promtool"); err != nil && os.Getenv("CI") == "" {
		t.Skip(err)
	}
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	content, _ := os.ReadFile("../packaging/grafana.json")
	if err := json.Unmarshal(content, &dashboard); err != nil || len(dashboard.Panels) == 0 {
		t.Fatal("the dashboard has no panels: ", err)
	}
	rules := "groups:\n- name: dashboard\n  rules:\n"
	for i, panel := range dashboard.Panels {
		for j, target := range panel.Targets {
			rules += fmt.Sprintf("  - {record: panel_%d_%d, expr: %q}\n", i, j, strings.ReplaceAll(target.Expr, "$__rate_interval", "1m"))
		}
	}
	queries := filepath.Join(t.TempDir(), "queries.yml")
	if err := os.WriteFile(queries, []byte(rules), 0o600); err != nil {
		t.Fatal(err)
	}
	if output, err := exec.Command("promtool", "check", "rules", "../packaging/alerts.yml", queries).CombinedOutput(); err != nil {
		t.Error(string(output), err)
	}
}
