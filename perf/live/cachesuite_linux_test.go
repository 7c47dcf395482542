package live

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"refrain/perf/internal/testbed"
)

// TestCacheSuite runs npm's http-cache-tests from the folder that HTTP_CACHE_TESTS names.
func TestCacheSuite(t *testing.T) {
	suite := os.Getenv("HTTP_CACHE_TESTS")
	if suite == "" {
		t.Skip("HTTP_CACHE_TESTS is not set")
	}
	w := newWeb(t, testbed.Options{}, "--set", "cache-ports=8000")
	node := func(script string, environment ...string) *exec.Cmd {
		command := exec.Command("node", "--no-warnings", script)
		command.Dir, command.Env = suite, environment
		return command
	}
	server := node("server/server.mjs", "npm_config_protocol=http", "npm_config_port=8000", "npm_config_pidfile="+filepath.Join(w.Directory, "pid"))
	w.must(w.Sites[1].Start(server))
	defer func() {
		_ = server.Process.Kill()
		_ = server.Wait()
	}()
	w.await("the server listens", func() bool { return w.in(w.Sites[1], "ss -Hltn sport 8000") != "" })

	script, err := filepath.Abs("testdata/score.mjs")
	w.must(err)
	var output strings.Builder
	client := node(script, "BASE=http://"+testbed.SiteAddress[1]+":8000")
	client.Stdout, client.Stderr = &output, os.Stderr
	w.must(w.Sites[0].Start(client))
	w.must(client.Wait())
	var score map[string]struct {
		Passed int
		Failed []string
	}
	w.must(json.Unmarshal([]byte(output.String()), &score))
	t.Logf("%+v", w.cache())
	for kind, least := range map[string]int{"required": 144, "optimal": 66} {
		t.Logf("%d %s tests pass, and these fail:\n%s", score[kind].Passed, kind, strings.Join(score[kind].Failed, "\n"))
		if score[kind].Passed < least {
			t.Errorf("want %d", least)
		}
	}
}

func TestChromiumLoadsAPageFromTheCache(t *testing.T) {
	if _, err := exec.LookPath("chromium"); err != nil {
		t.Skip(err)
	}
	w := newWeb(t, testbed.Options{})
	// Chromium drops its requests when an address changes, as the link-local one does after a second or two.
	w.must(w.Sites[0].Sysctl("ipv6/conf/all/disable_ipv6", "1"))
	// Scripts are fetched side by side, and all have run before the page is printed.
	const scripts, numbers = 30, 10_000
	script, sum := []byte("sum += [0"), 0
	for _, n := range noise(1, numbers) {
		script = fmt.Append(script, ",", n)
		sum += scripts * int(n)
	}
	w.bodies.Store(2, append(script, "].reduce((a, b) => a + b)"...))
	page := "<script>let sum = 0</script>"
	for n := range scripts {
		page += fmt.Sprintf(`<script src="/2/%d"></script>`, n)
	}
	w.bodies.Store(1, []byte(page+`<script>document.title = "sum " + sum</script>`))
	for range 2 {
		shown := w.in(w.Sites[0], "chromium --headless --no-sandbox --no-proxy-server --disable-gpu --dump-dom --user-data-dir="+t.TempDir()+" "+urlOf("/1/page"))
		if !strings.Contains(shown, fmt.Sprint("sum ", sum)) {
			t.Fatal(shown)
		}
	}
	if c := w.cache(); c.Hits < 20 {
		t.Errorf("%+v", c)
	}
	t.Logf("%+v", w.cache())
}
