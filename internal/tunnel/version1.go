package tunnel

// Protocol 1 has no list of features in its hello, but flags. They are still sent, since the peer's version is not known beforehand.

const (
	canRepair = 4 << iota
	canAccelerate
	sharesStores
	canRestore
	hasDisk
)

const canHandBack = 1 // in MoreFlags

func (g *greeting) setFlags(f Features) {
	for flag, has := range map[uint8]bool{canRepair: f.Repairs, canAccelerate: f.Accelerates, sharesStores: f.Shares, canRestore: f.Restores, hasDisk: f.Saves} {
		if has {
			g.Flags |= flag
		}
	}
	if f.HandsBack {
		g.MoreFlags |= canHandBack
	}
}

func (g *greeting) flagged() Features {
	return Features{
		Repairs: g.Flags&canRepair != 0, Accelerates: g.Flags&canAccelerate != 0, Shares: g.Flags&sharesStores != 0,
		Restores: g.Flags&canRestore != 0, Saves: g.Flags&hasDisk != 0, HandsBack: g.MoreFlags&canHandBack != 0,
	}
}

// shorten leaves out MoreFlags if it is zero.
func shorten(hello []byte) []byte {
	if last := len(hello) - 1; hello[last] == 0 {
		return hello[:last]
	}
	return hello
}
