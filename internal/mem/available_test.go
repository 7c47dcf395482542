package mem

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestTheTightestCgroupAboveTheProcessCounts(t *testing.T) {
	const mib = 1 << 20
	for name, c := range map[string]struct {
		files map[string]string
		want  Room
	}{
		"none": {map[string]string{"proc/self/cgroup": "0::/a\n", "sys/fs/cgroup/a/memory.max": "max\n"}, Room{2048 * mib, 1024 * mib}},
		"a grandparent, of which a sibling has some": {map[string]string{
			"proc/self/cgroup": "0::/a/b/c\n", "sys/fs/cgroup/a/b/c/memory.max": "943718400\n",
			"sys/fs/cgroup/a/memory.max": "419430400\n", "sys/fs/cgroup/a/memory.stat": "inactive_anon 5\nanon 104857600\nfile 209715200\n",
		}, Room{400 * mib, 300 * mib}},
		"a container's root": {map[string]string{"proc/self/cgroup": "0::/\n", "sys/fs/cgroup/memory.high": "268435456\n"}, Room{256 * mib, 256 * mib}},
		"version 1": {map[string]string{
			"proc/self/cgroup": "5:cpu:/\n4:memory:/a/b\n0::/\n", "sys/fs/cgroup/memory/a/memory.limit_in_bytes": "419430400\n",
			"sys/fs/cgroup/memory/memory.limit_in_bytes": "9223372036854771712\n",
		}, Room{400 * mib, 400 * mib}},
	} {
		root := t.TempDir()
		c.files["proc/meminfo"] = "MemTotal: 2097152 kB\nMemAvailable: 1048576 kB\n"
		for path, text := range c.files {
			path = filepath.Join(root, path)
			if os.MkdirAll(filepath.Dir(path), 0o700) != nil || os.WriteFile(path, []byte(text), 0o600) != nil {
				t.Fatal("cannot write ", path)
			}
		}
		if got := roomUnder(root); got != c.want {
			t.Errorf("%s: %+v", name, got)
		}
	}
}

func TestNeedsAreAddedUp(t *testing.T) {
	room, needs := Room{Free: 400 << 20}, []Need{{"store-size", 270 << 20}, {"accelerate-memory", 256 << 20}}
	if err := room.Check(needs[0]); err != nil {
		t.Error(err)
	}
	if err := room.Check(needs...); err == nil || !strings.Contains(err.Error(), "526 MiB") || !strings.Contains(err.Error(), "lower store-size") {
		t.Error(err)
	}
}
