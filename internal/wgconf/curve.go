package wgconf

import (
	"crypto/ecdh"
	"encoding/base64"
	"strings"
)

// ParseKey reads a key of 32 bytes in base64.
func ParseKey(text string) (key [32]byte, ok bool) {
	raw, err := base64.RawStdEncoding.DecodeString(strings.TrimSuffix(strings.Trim(text, " \t\r\n\ufeff"), "="))
	if err != nil || len(raw) != len(key) {
		return key, false
	}
	return [32]byte(raw), true
}

// FormatKey undoes that.
func FormatKey(key [32]byte) string { return base64.StdEncoding.EncodeToString(key[:]) }

// PublicKey returns that of a private key on Curve25519.
func PublicKey(private [32]byte) [32]byte {
	key, _ := ecdh.X25519().NewPrivateKey(private[:]) // any 32 bytes are one
	return [32]byte(key.PublicKey().Bytes())
}

var anyKey, _ = ecdh.X25519().NewPrivateKey(make([]byte, 32))

// isOnCurve is false for the few points with which every secret would be zero.
func isOnCurve(public [32]byte) bool {
	theirs, _ := ecdh.X25519().NewPublicKey(public[:])
	_, err := anyKey.ECDH(theirs)
	return err == nil
}
