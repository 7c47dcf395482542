package live

import (
	"testing"
)

// BenchmarkSocketMode reports TCP's rate on new bytes with the WAN on UDP sockets, against AF_XDP.
func BenchmarkSocketMode(b *testing.B) {
	labs := [2]lab{connected(b, "--wan-mode", "socket"), connected(b)}
	var ratios, rates []float64
	for round := range 9 {
		data := noise(uint64(round), 64<<20)
		_, socket := labs[0].send(0, data)
		_, xdp := labs[1].send(0, data)
		ratios = append(ratios, xdp.Seconds()/socket.Seconds())
		rates = append(rates, 8*float64(len(data))/float64(socket))
	}
	b.ReportMetric(median(ratios), "of-xdp")
	b.ReportMetric(median(rates), "Gbit/s")
	b.ReportMetric(0, "ns/op")
}
