package ctrl

import (
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"refrain/dataplane"
	"refrain/internal/human"
	"refrain/internal/mem"
	"refrain/internal/settings"
	"refrain/internal/wgconf"
)

// bareValue finds a value such as 512 MiB that its writer did not quote.
var bareValue = regexp.MustCompile(`(?m)^([ \t]*[\w-]+[ \t]*=[ \t]*)([^\s"'\[{#][^\n"'#]*?)([ \t]*(?:#.*)?)$`)

// Load returns the defaults, overridden by the configuration file if path is not
// empty, and then by the NAME=VALUE pairs. The file is TOML, or wg-quick's.
func Load(path string, pairs []string) (dataplane.Settings, error) {
	s := settings.Defaults()
	if path != "" {
		text, err := readText(path)
		if err != nil {
			return s, fmt.Errorf("cannot read the configuration file %q: %w", path, err)
		}
		parse := parseConfig
		if wgconf.Is(text) {
			parse = parseWireGuard
		}
		if err := parse(&s, path, text); err != nil {
			return s, err
		}
		anchorPaths(&s, filepath.Dir(path))
	}
	if err := s.Assign(pairs...); err != nil {
		return s, err
	}
	anchorPaths(&s, ".")
	settings.FitDefaults(&s, mem.FindRoom().Total)
	return s, settings.CheckFile(&s)
}

// anchorPaths makes paths absolute, so that showconf's output works from anywhere.
func anchorPaths(s *dataplane.Settings, directory string) {
	for _, path := range []*string{&s.KeyFile, &s.Control, &s.CacheDir, &s.StoreDir} {
		if *path != "" && !filepath.IsAbs(*path) {
			if absolute, err := filepath.Abs(directory); err == nil {
				*path = absolute + string(filepath.Separator) + *path
			}
		}
	}
}

func parseConfig(s *dataplane.Settings, path, text string) error {
	if _, isKey := wgconf.ParseKey(text); isKey {
		return fmt.Errorf("%q is a key file: give it to --key-file", path)
	}
	var table map[string]any
	if err := toml.Unmarshal([]byte(bareValue.ReplaceAllString(text, "$1'$2'$3")), &table); err != nil {
		where := strconv.Quote(path)
		if e, ok := errors.AsType[*toml.DecodeError](err); ok {
			line, _ := e.Position()
			where += fmt.Sprintf(", line %d", line)
		}
		return fmt.Errorf("%s: %s; write each setting once, as name = \"value\"", where, human.Printable(strings.TrimPrefix(err.Error(), "toml: ")))
	}
	var faults []error
	seen := map[*settings.Setting]bool{}
	for _, name := range slices.Sorted(maps.Keys(table)) {
		value, plain := flatten(table[name])
		setting, err := settings.Find(name)
		switch {
		case !plain:
			err = fmt.Errorf("%.40q is a section, and this file has none: write each setting as name = \"value\"", name)
		case err == nil && seen[setting]:
			err = fmt.Errorf("%s is set twice: keep one", setting.Name)
		case err == nil:
			seen[setting], err = true, s.Set(name, value)
		}
		if err != nil && len(faults) < 10 {
			faults = append(faults, fmt.Errorf("%q, line %d: %w", path, lineOf(text, name), err))
		}
	}
	return errors.Join(faults...)
}

// flatten writes a TOML value as it would be typed after --set.
func flatten(value any) (text string, plain bool) {
	switch value := value.(type) {
	case map[string]any:
		return "", false
	case []any:
		items := make([]string, len(value))
		for i, item := range value {
			if items[i], plain = flatten(item); !plain {
				return "", false
			}
		}
		return strings.Join(items, ","), true
	}
	return fmt.Sprint(value), true
}

func lineOf(text, name string) int {
	return 1 + max(0, slices.IndexFunc(strings.Split(text, "\n"), func(line string) bool {
		rest, ok := strings.CutPrefix(strings.TrimLeft(line, " \t\"'["), name)
		return ok && strings.IndexAny(rest, " \t\"']=.") == 0
	}))
}

// formatConfig writes a file that Load accepts. Settings that the operator has not
// chosen are comments, so that they stay the tuner's to move.
func formatConfig(s *dataplane.Settings, table []settings.Setting) string {
	if file := settings.FileOf(s); file != nil {
		return formatWireGuard(s, file)
	}
	var out strings.Builder
	for i := range table {
		setting := &table[i]
		if !s.Chosen(setting.Name) {
			out.WriteString("# ")
		}
		value := s.Get(setting)
		if !setting.Numeric {
			value = strconv.Quote(value)
		}
		fmt.Fprintf(&out, "%s = %s\n", setting.Name, value)
	}
	return out.String()
}
