package live

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"refrain/perf/internal/pair"
)

// A prometheus runs beside a hub, and scrapes that and its first branch.
type prometheus struct{ *star }

func (p prometheus) start() {
	p.need("prometheus")
	alerts, _ := filepath.Abs("../../packaging/alerts.yml")
	config := filepath.Join(p.Directory, "prometheus.yml")
	p.must(os.WriteFile(config, fmt.Appendf(nil, `
global: {scrape_interval: 500ms, evaluation_interval: 500ms}
rule_files: [%q]
scrape_configs: [{job_name: refrain, static_configs: [{targets: ["127.0.0.1:9464", "%v:9464"]}]}]
`, alerts, pair.TunnelAddress(1)), 0o600))
	server := exec.Command("prometheus", "--config.file", config, "--storage.tsdb.path", filepath.Join(p.Directory, "tsdb"), "--web.listen-address", "127.0.0.1:9090")
	p.must(p.Ends[0].Start(server))
	p.Cleanup(func() {
		_ = server.Process.Kill()
		_ = server.Wait()
	})
}

// instances returns those that a query has a series for.
func (p prometheus) instances(query string) (names []string) {
	output, _ := p.Ends[0].Run("curl", "-s", "http://127.0.0.1:9090/api/v1/query", "--data-urlencode", "query="+query)
	var answer struct {
		Error string
		Data  struct {
			Result []struct{ Metric map[string]string }
		}
	}
	if json.Unmarshal([]byte(output), &answer) == nil && answer.Error != "" {
		p.Errorf("%s: %s", query, answer.Error)
	}
	for _, series := range answer.Data.Result {
		names = append(names, series.Metric["instance"])
	}
	return names
}

func shippedQueries(t *testing.T) (queries []string) {
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	panels, _ := os.ReadFile("../../packaging/grafana.json")
	alerts, _ := os.ReadFile("../../packaging/alerts.yml")
	if err := json.Unmarshal(panels, &dashboard); err != nil {
		t.Fatal(err)
	}
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			queries = append(queries, strings.NewReplacer("$__rate_interval", "1m", "$instance", ".+").Replace(target.Expr))
		}
	}
	for _, match := range regexp.MustCompile(`expr: (.*)`).FindAllSubmatch(alerts, -1) {
		queries = append(queries, string(match[1]))
	}
	return queries
}

func TestEveryQueryHasAnAnswerFromARealPrometheus(t *testing.T) {
	t.Parallel()
	const hub = "127.0.0.1:9464"
	s := newStar(t, nil)
	s.need("curl")
	s.list(2)
	s.start(0, "--metrics", hub, "--set", "accelerate=on", "--set", accelerateMemory, "--set", "label-cache-size=16MiB",
		"--set", "cache-dir="+filepath.Join(s.Directory, "cache"), "--set", "store-dir="+s.storeDir(0), "--set", "store-disk=64MiB")
	for site := 1; site <= 2; site++ {
		branch := s.addBranch(site, site)
		branch.start(1, "--metrics", ":9464", "--set", "store-dir="+branch.storeDir(1), "--set", "store-disk=64MiB")
		s.awaitPing(0, site)
	}
	p := prometheus{s}
	p.start()
	s.await("both have been scraped", func() bool { return len(p.instances("count_over_time(refrain_up[1m]) > 2")) == 2 })
	s.transfer(0, 1, noise(1, 1<<20))
	// With bool, a comparison keeps the series that it would hide while all is well.
	comparison, onlyAtABranch := regexp.MustCompile(` (>|==) `), regexp.MustCompile(`_limit\b|store_\w*(on_disk|disk_errors)`)
	for _, query := range shippedQueries(t) {
		found := p.instances(comparison.ReplaceAllString(query, " $1 bool "))
		if len(found) == 0 || !slices.Contains(found, hub) && !onlyAtABranch.MatchString(query) {
			t.Errorf("%s has series only for %v", query, found)
		}
	}
	if alerting := p.instances("ALERTS"); len(alerting) > 0 {
		t.Errorf("all is well, and %v have alerts", alerting)
	}
	s.branches[2].stop(1)
	s.await("an alert names the peer", func() bool { return slices.Contains(p.instances(`ALERTS{peer="b2"}`), hub) })
}
