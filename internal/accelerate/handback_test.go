package accelerate

import (
	"testing"
	"time"

	"refrain/internal/tcp"
)

func (r *rig) restart(site int) {
	r.sites[site] = newRig().sites[site]
	r.sites[1-site].Lose(r.now)
}

// answer has a host acknowledge whatever it is sent, for a while, and returns the text and the flags of that.
func (r *rig) answer(host int, d time.Duration) (text string, flags uint8) {
	for end := r.now + d; r.now < end; {
		r.run(200 * ms)
		if more, moreFlags, _ := r.heard(host); moreFlags != 0 {
			text, flags = text+more, flags|moreFlags
			r.say(host, tcp.ACK, "")
		}
	}
	return text, flags
}

func (r *rig) isPlain() bool { return r.sites[0].conns.Len()+r.sites[1].conns.Len() == 0 }

func TestANodeThatIsLeftAloneDeliversWhatItHolds(t *testing.T) {
	r := opened()
	r.setLink(false)
	r.say(client, tcp.ACK, "typed meanwhile")
	r.run(time.Minute)
	r.restart(server)
	r.setLink(true)
	if text, flags := r.answer(server, 2*time.Second); text != "typed meanwhile" || flags&tcp.RST != 0 || !r.isPlain() {
		t.Errorf("the server has %q with flags %#x; %+v", text, flags, r.sites[client].Counters)
	}
	r.expect(t, client, "", false)
}

func TestHostsWhoseBytesHaveGoneWithANodeAreReset(t *testing.T) {
	for name, lose := range map[string]func(*rig){
		"before the link": func(r *rig) {
			r.cut = true
			r.say(server, tcp.ACK, "lost")
		},
		"after it": func(r *rig) {
			r.say(client, tcp.ACK, "lost")
			r.run(50 * ms)
			r.sites[server].lan.frames = nil
		},
	} {
		r := opened()
		lose(r)
		r.run(50 * ms)
		r.restart(server)
		r.cut = false
		_, flags := r.answer(server, 15*time.Second)
		if _, near, _ := r.heard(client); flags&near&tcp.RST == 0 {
			t.Errorf("%s: a host hangs: the server has had flags %#x, and the client %#x", name, flags, near)
		}
	}
}

func TestAHostThatSleepsThroughARestartIsNotReset(t *testing.T) {
	r := opened()
	r.restart(server)
	r.run(time.Hour)
	if _, flags := r.answer(server, 15*time.Second); flags&tcp.RST != 0 || !r.isPlain() {
		t.Errorf("the server has had flags %#x; %+v", flags, r.sites[client].Counters)
	}
	r.expect(t, client, "", false)
}

func TestOnlyHeldBytesGiveUpInAnOutage(t *testing.T) {
	for _, c := range []struct {
		text   string
		outage time.Duration
		reset  bool
	}{{"", 90 * time.Minute, false}, {"held", 17 * time.Minute, false}, {"held", 22 * time.Minute, true}} {
		r := opened()
		r.setLink(false)
		r.say(client, tcp.ACK, c.text)
		r.run(c.outage)
		r.expect(t, client, "", c.reset)
		r.setLink(true)
		r.run(time.Second)
		if text, flags, _ := r.heard(server); flags&tcp.RST != 0 != c.reset || !c.reset && text != c.text {
			t.Errorf("%+v: the server has %q with flags %#x", c, text, flags)
		}
	}
}

func TestALongIdleConnectionIsHandedBackOnlyToAPeerThatCan(t *testing.T) {
	for _, can := range []bool{true, false} {
		r := opened()
		for _, s := range r.sites {
			s.Conditions.HandsBack = can
		}
		r.run(idleFor + time.Hour)
		r.expect(t, client, "", false)
		r.expect(t, server, "", false)
		if r.isPlain() != can {
			t.Errorf("with a peer that can (%v): %+v", can, r.sites[client].Counters)
		}
	}
}

func TestAHostIsSentNoTimestampThatTheOtherHasNotReached(t *testing.T) {
	r := newRig()
	r.next, r.acks = [2]uint32{1000, 5000}, [2]uint32{5001, 1001}
	say := func(from int, flags uint8, stamp uint32, text string) (heard uint32) {
		r.offer(from, r.frame(from, flags, tcp.AppendTime(nil, stamp, 0), []byte(text)))
		r.next[from] += uint32(len(text)) + uint32(flags&tcp.SYN/tcp.SYN)
		r.run(5 * ms)
		_, _, last := r.heard(1 - from)
		return last.ReadOptions().Time
	}
	say(client, tcp.SYN, 700, "")
	say(server, tcp.SYN|tcp.ACK, 5, "")
	say(client, tcp.ACK, 701, "")
	r.run(time.Hour) // of which the client sleeps most
	if heard := say(client, tcp.ACK, 900, "awake"); heard != 900 {
		t.Errorf("the server is sent %d", heard)
	}
}

func TestAWindowClosesBehindAFINThatWaits(t *testing.T) {
	r := opened()
	r.say(client, tcp.ACK|tcp.FIN, "hello")
	r.run(5 * ms)
	if _, _, last := r.heard(client); last.Window != 0 || last.Ack != r.next[client]-1 {
		t.Errorf("%+v", last.Header)
	}
}

func TestAHostThatSleepsThroughItsResetGetsAnother(t *testing.T) {
	r := opened()
	r.say(server, tcp.RST, "")
	r.run(100 * time.Second)
	r.heard(client)
	r.run(2 * time.Minute)
	r.expect(t, client, "", true)
}

func TestBytesThatGoWithANodeBeforeTheOtherHasHadAnyAreMissed(t *testing.T) {
	r := newRig()
	r.greet(1000)
	r.cut = true
	r.say(client, tcp.ACK, "lost")
	r.run(50 * ms)
	r.heard(client)
	r.restart(client)
	r.cut = false
	r.say(client, tcp.ACK, "")
	_, flags := r.answer(client, 30*time.Second)
	if _, far, _ := r.heard(server); flags&far&tcp.RST == 0 {
		t.Errorf("a host hangs: the client has had flags %#x, and the server %#x", flags, far)
	}
}

func TestAStraySYNLeavesAConnectionWhoseFINIsUnanswered(t *testing.T) {
	r := opened()
	r.say(server, tcp.ACK|tcp.FIN, "")
	r.run(50 * ms)
	r.acks[client]++
	r.say(client, tcp.ACK|tcp.FIN, "unread")
	r.run(100 * ms)
	r.say(client, tcp.SYN, "")
	r.run(50 * ms)
	if c := r.sites[client].Counters; c.Connections != 1 {
		t.Errorf("%+v", c)
	}
}

func TestAStaleFINEndsNothing(t *testing.T) {
	r := newRig()
	r.next, r.acks = [2]uint32{1000, 5000}, [2]uint32{5001, 1001}
	say := func(from int, flags uint8, stamp uint32) {
		r.offer(from, r.frame(from, flags, tcp.AppendTime(nil, stamp, 0), nil))
		r.next[from] += uint32(flags & tcp.SYN / tcp.SYN)
		r.run(50 * ms)
	}
	say(client, tcp.SYN, 700)
	say(server, tcp.SYN|tcp.ACK, 5)
	say(client, tcp.ACK, 701)
	for _, c := range []struct {
		stamp uint32
		ends  bool
	}{{600, false}, {702, true}} {
		say(client, tcp.ACK|tcp.FIN, c.stamp)
		if _, flags, _ := r.heard(server); flags&tcp.FIN != 0 != c.ends {
			t.Errorf("after a FIN of time %d, the server has had flags %#x", c.stamp, flags)
		}
	}
}
