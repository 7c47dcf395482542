package ctrl

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"refrain/internal/settings"
	"refrain/internal/wgconf"
)

func save(t *testing.T, content string) string {
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// asEditorsSave returns text in each form that an editor might give it.
func asEditorsSave(text string) []string {
	windows := strings.ReplaceAll(text, "\n", "\r\n")
	forms := []string{text, strings.TrimSpace(text), windows, "\ufeff" + windows, strings.ReplaceAll(text, "\n", "\r")}
	for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
		for _, mark := range []unicode.BOMPolicy{unicode.UseBOM, unicode.IgnoreBOM} {
			wide, _ := unicode.UTF16(order, mark).NewEncoder().String(windows)
			forms = append(forms, wide)
		}
	}
	return forms
}

func TestFilesFromAnyEditor(t *testing.T) {
	want := settings.Defaults()
	if err := want.Assign("store-size=512MiB", "wan-rate=100mbit", "period=16", "bypass-ports=22,80-90", "autotune=off", "policy=fifo"); err != nil {
		t.Fatal(err)
	}
	for _, form := range asEditorsSave("# café\nstore-size = 512 MiB # bare\nwan_rate='100Mbps'\nperiod = 8\nbypass-ports = [\n 22,\n \"80-90\"]\nautotune = false\npolicy = \"fifo\"\n") {
		if got, err := Load(save(t, form), []string{"period=16"}); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q: %v\n%+v", form, err, got)
		}
	}
	text := NewKey()
	key, _ := wgconf.ParseKey(text)
	for _, form := range asEditorsSave(text + "\n") {
		if got, err := ReadKey(save(t, form)); err != nil || got != key {
			t.Errorf("%q: %v", form, err)
		}
	}
}

func TestBadFilesAreNamedByLine(t *testing.T) {
	for content, want := range map[string]string{
		"period = 1\nperiod-opaque = -1\n":  "line 2: period-opaque cannot be",
		"\n\nstoresize = 1G\n":              `line 3: there is no setting "storesize"; did you mean store-size?`,
		"[peer]\nhost = 'a'\n":              "section",
		"period = 1\nperiod = 2\n":          "once",
		"wan-rate = 1gbit\nwan_rate = 2g\n": "set twice",
		"lan = 'a'\nperiod 1\n":             "line 2",
		strings.Repeat("#", 17<<20):         "16 MiB",
	} {
		if _, err := Load(save(t, content), nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: %v, want %q", content, err, want)
		}
	}
}

func TestErrorsNeverShowAKey(t *testing.T) {
	key := NewKey()
	_, asConfig := Load(save(t, key+"\n"), nil)
	_, asPath := ReadKey("/here/" + key)
	_, twice := ReadKey(save(t, key+"\n"+key))
	for _, err := range []error{asConfig, asPath, twice} {
		if err == nil || strings.Contains(err.Error(), key[:20]) {
			t.Error(err)
		}
	}
}

func FuzzConfig(f *testing.F) {
	f.Add("lan = \"é\\\"'#\"\ncpus = [1, '3-4']\nstore-size = 1 G\n")
	f.Fuzz(func(t *testing.T, text string) {
		s, again := settings.Defaults(), settings.Defaults()
		if parseConfig(&s, "", text) != nil {
			return
		}
		if err := parseConfig(&again, "", formatConfig(&s, settings.Table)); err != nil || !reflect.DeepEqual(s, again) {
			t.Errorf("%v\n%s", err, formatConfig(&s, settings.Table))
		}
	})
}
