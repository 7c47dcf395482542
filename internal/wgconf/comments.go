package wgconf

import (
	"fmt"
	"regexp"
	"strings"
)

var (
	settingComment = regexp.MustCompile(`(?i)^[#;\s]*refrain\s*[-:.\s]\s*([\w-]+)\s*=([^#]*)`)
	lacksValue     = regexp.MustCompile(`(?i)^[#;\s]*refrain\s*:\s*(\w+-[\w-]+)(?:[\s:]+\S+)?\s*$`)
	// People revoke a peer by putting # before each of its lines, or a tool does.
	revokedPeer    = regexp.MustCompile(`(?i)^[#;\s]*(\[disabled\]\s*)?\[\s*peer\s*\]\s*(#.*)?$`)
	commentedAgain = regexp.MustCompile(`^[#;]+\s*(\s|\[disabled\]\s*)[#;]`)
)

// A block is the comments since the last key or section. They may be about the peer above, or the one below.
type block struct {
	name     naming
	detached bool // an empty line lies between them and the peer above
	revoked  bool // they are the lines of a peer, up to the next empty one
	doubtful int  // the line of a setting that looks as if it were for the peer below
}

func isComment(line string) bool { return line == "" || line[0] == '#' || line[0] == ';' }

func (p *parser) parseComment(line string) error {
	b := &p.block
	switch parts := settingComment.FindStringSubmatch(line); {
	case line == "":
		p.parseEmptyLine()
	case revokedPeer.MatchString(line):
		*b = block{detached: true, revoked: true}
	case commentedAgain.MatchString(line):
	case parts == nil || strings.EqualFold(parts[1], "name"):
		p.noteName(line)
		if typed := lacksValue.FindStringSubmatch(line); typed != nil {
			return fmt.Errorf("this looks like a setting without an equals sign: write '# refrain: %.30s = VALUE', or reword the comment", typed[1])
		}
	case !b.revoked:
		*p.settings() = append(*p.settings(), Setting{p.line, parts[1], strings.Trim(parts[2], " \t\"'")})
		if b.name.rank == stated || b.detached && p.section == peerSection {
			b.doubtful = p.line
		}
	}
	return nil
}

// parseEmptyLine keeps a stated name for the next peer, unless it has ended the lines of one that lacks such a name.
func (p *parser) parseEmptyLine() {
	b := p.block
	p.block = block{detached: true}
	switch {
	case b.name.rank < stated || b.revoked || !b.detached && p.section != peerSection:
	case !b.detached && p.named.rank < stated:
		p.nameAs(b.name)
	default:
		p.block.name = b.name
	}
}

func (p *parser) noteName(line string) {
	b, found := &p.block, nameIn(line, looseAbove)
	switch text := strings.Trim(line, "#; \t"); {
	case p.section == peerSection && p.line == p.peerLine+1:
		p.nameAs(nameIn(line, looseBelow))
	case endMark.MatchString(text) || b.revoked && found.rank == 0:
		b.name = naming{}
	case found.rank >= b.name.rank:
		b.name = found
	}
}

// endBlock is for one that no [Peer] follows.
func (p *parser) endBlock() {
	if b := &p.block; p.section == peerSection && b.name.rank == stated && !b.revoked {
		p.nameAs(b.name)
	}
	p.block = block{}
}

// giveBlock is for one that a [Peer] follows.
func (p *parser) giveBlock() {
	p.named = p.block.name
	if line := p.block.doubtful; line != 0 {
		p.faults = append(p.faults, p.Fault(line, "this setting stands above a [Peer], and is not for that one: move it under its own section, or put an empty line after it"))
	}
}

func (p *parser) nameAs(n naming) {
	p.named.prefer(n)
	p.peer().Name = p.named.name
}
