// Figures writes the page on performance, its pictures and the README's table, from the output of "make bench".
// If that lacks a figure, it writes nothing.
//
//	figures PROJECT OUTPUT
package main

//go:generate go run . ../../.. results.txt

import (
	"embed"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"strings"
	"text/template"
)

//go:embed *.tmpl
var templates embed.FS

func main() {
	log.SetFlags(0)
	if len(os.Args) != 3 {
		log.Fatal("usage: figures PROJECT OUTPUT")
	}
	if err := run(os.Args[1], os.Args[2]); err != nil {
		log.Fatal(err)
	}
}

func run(project, path string) error {
	output, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	readme, err := os.ReadFile(filepath.Join(project, "README.md"))
	if err != nil {
		return err
	}
	files, err := render(readResults(string(output)), string(readme))
	for name, text := range files {
		err = errors.Join(err, os.WriteFile(filepath.Join(project, name), []byte(text), 0o644))
	}
	return err
}

func render(r *results, readme string) (files map[string]string, _ error) {
	pages := template.Must(template.New("").Funcs(r.functions()).ParseFS(templates, "*.tmpl"))
	var page, table strings.Builder
	if err := errors.Join(pages.ExecuteTemplate(&page, "performance.tmpl", nil), pages.ExecuteTemplate(&table, "readme.tmpl", nil)); err != nil {
		return nil, err
	}
	head, _, _ := strings.Cut(table.String(), "\n")
	before, old, found := strings.Cut(readme, head)
	if !found {
		return nil, fmt.Errorf("the README has no table that begins %q: put that line back", head)
	}
	_, after, _ := strings.Cut(old, "\n\n")
	files = map[string]string{
		"README.md":           before + table.String() + "\n" + after,
		"docs/performance.md": page.String(),
		"docs/time.svg":       drawTime(r),
		"docs/offered.svg":    drawOffered(r),
	}
	if len(r.missing) > 0 {
		return nil, fmt.Errorf("the manual stays as it is, for want of %s: see why in the output", strings.Join(r.missing, ", "))
	}
	return files, nil
}
