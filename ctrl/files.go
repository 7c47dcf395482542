package ctrl

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"refrain/dataplane"
	"refrain/internal/settings"
	"refrain/internal/wgconf"
)

// maxFileSize leaves a kilobyte for each peer that a file may have.
const maxFileSize = 16 << 20

// readText returns a file that a person may have saved in any editor, as UTF-8 with plain line ends.
func readText(path string) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", cause(err)
	}
	defer file.Close()
	raw, err := io.ReadAll(io.LimitReader(file, maxFileSize+1))
	switch {
	case err != nil:
		return "", cause(err)
	case len(raw) > maxFileSize:
		return "", errors.New("it is longer than 16 MiB")
	}
	encoding := unicode.UTF8
	if zero := bytes.IndexByte(raw, 0); len(raw)%2 == 0 && zero == 0 {
		encoding = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	} else if len(raw)%2 == 0 && zero == 1 {
		encoding = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	}
	text, _, err := transform.String(unicode.BOMOverride(encoding.NewDecoder()), string(raw))
	return strings.NewReplacer("\r\n", "\n", "\r", "\n", "\u00a0", " ", "\ufeff", "").Replace(text), err
}

// cause strips the operation and path, which the caller words better.
func cause(err error) error {
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		return e.Err
	}
	return err
}

// NewKey returns a random key in the form that a key file holds. It serves as a shared key, or as a private one on Curve25519.
func NewKey() string {
	var key [32]byte
	_, _ = rand.Read(key[:]) // never fails
	key[0] &= 0xf8           // as RFC 7748 has it
	key[31] = key[31]&0x7f | 0x40
	return wgconf.FormatKey(key)
}

// ReadKey reads a key file. Its errors never show a key.
func ReadKey(path string) (key [32]byte, err error) {
	const remedy = "make one with 'refrain genkey > FILE' and copy it to both ends"
	text, err := readText(path)
	if err != nil {
		if _, isKey := wgconf.ParseKey(path[max(0, len(path)-44):]); isKey && strings.HasSuffix(path, "=") {
			return key, errors.New("key-file takes the name of a file, not the key itself: save the key in a file")
		}
		return key, fmt.Errorf("cannot read the key file %q (%w): %s", path, err, remedy)
	}
	key, ok := wgconf.ParseKey(text)
	if !ok || key == [32]byte{} {
		return key, fmt.Errorf("the key file %q does not hold a key, which is one line of 44 base64 characters: %s", path, remedy)
	}
	return key, nil
}

// sharedKey returns that of a tunnel, unless a WireGuard file has its keys.
func sharedKey(s *dataplane.Settings) (key [32]byte, err error) {
	if settings.FileOf(s) != nil {
		return key, nil
	}
	if err := s.Require("key-file"); err != nil {
		return key, err
	}
	return ReadKey(s.KeyFile)
}
