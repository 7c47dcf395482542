package wgconf

import (
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"
)

// wg-quick has no key for a peer's name, so people and their tools write it in a comment, in many ways.
var (
	statedName = regexp.MustCompile(`(?i)^(?:refrain\s*[-:.\s]\s*name\s*=|(?:friendly_)?name\s*[:=]|(?:peer|client)\s*[:=]|begin_peer\s|client\s|begin\s)\s*(.*?)(?:\s+\([\w-]+\))?$`)
	endMark    = regexp.MustCompile(`(?i)^end[_\s]`)
)

const longestPeerName = 64

// A naming is a name, and how sure it is that the comment means one.
type naming struct {
	name string
	rank int
}

const (
	looseBelow = 1 + iota // a comment on the line after [Peer]
	looseAbove
	looseBeside
	stated
)

func (n *naming) prefer(other naming) {
	if other.rank > n.rank {
		*n = other
	}
}

// nameIn returns nothing for a comment that looks like a sentence, a line that is switched off, or a key.
func nameIn(comment string, looseRank int) naming {
	text := strings.Trim(comment, "#; \t")
	n := naming{strings.Trim(text, "-=* \t"), looseRank}
	if parts := statedName.FindStringSubmatch(text); parts != nil {
		n = naming{strings.Trim(parts[1], `"' `), stated}
	} else if strings.ContainsAny(n.name, "=[") || endMark.MatchString(n.name) || len(strings.Fields(n.name)) > 4 {
		return naming{}
	}
	unfit := func(r rune) bool { return !unicode.IsPrint(r) || r == utf8.RuneError }
	n.name = strings.Join(strings.Fields(n.name), " ")
	if n.name == "" || n.rank == 0 || len(n.name) > longestPeerName || keyLike.MatchString(n.name) || strings.ContainsFunc(n.name, unfit) {
		return naming{}
	}
	return n
}

// nameAll tells peers with one name apart by their keys, and names the others by theirs.
func nameAll(peers []Peer) {
	count := map[string]int{}
	for i := range peers {
		count[strings.ToLower(peers[i].Name)]++
	}
	for i := range peers {
		p, key := &peers[i], FormatKey(peers[i].PublicKey)
		if p.Name == "" {
			p.Name = key
		} else if count[strings.ToLower(p.Name)] > 1 {
			p.Name += " " + key[:8]
		}
	}
}
