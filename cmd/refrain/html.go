package main

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"
)

// withHTML gives a command the flag that asks for a page.
func withHTML(c *cobra.Command, path *string) *cobra.Command {
	c.Flags().StringVar(path, "html", "", "also write the report to `FILE`, as one page with charts")
	return c
}

// checkPage refuses, before the work is done, a place where the report could not be written or would destroy something.
func checkPage(path string) error {
	if path == "" {
		return nil
	}
	if folder, err := os.Stat(filepath.Dir(path)); err != nil || !folder.IsDir() {
		return fmt.Errorf("--html %q is in no folder that exists: make the folder first", path)
	}
	info, err := os.Stat(path)
	isPage := slices.Contains([]string{".html", ".htm"}, strings.ToLower(filepath.Ext(path)))
	if err == nil && (info.IsDir() || info.Size() > 0 && !isPage) {
		return fmt.Errorf("--html would overwrite %q, which is not a page: name a new file, such as report.html", path)
	}
	return nil
}

func writePage(path string, write func(io.Writer) error) error {
	if path == "" {
		return nil
	}
	var page bytes.Buffer
	if err := write(&page); err != nil {
		return err
	}
	if err := os.WriteFile(path, page.Bytes(), 0o644); err != nil {
		return fmt.Errorf("cannot write the page: %w; give --html another place", err)
	}
	return nil
}
