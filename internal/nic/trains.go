//go:build linux

package nic

import (
	"bytes"
	"encoding/binary"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// longestTrain keeps full datagrams within the 64 KiB of one UDP packet.
	longestTrain = 44
	// singlyAfterRefusal is how many datagrams go alone when the kernel has refused a train,
	// as it does on some IPsec paths and devices.
	singlyAfterRefusal = 4096
	controlRoom        = 96
)

// trains groups datagrams for UDP segmentation offload, so that the kernel's stack runs once
// for a whole train: datagrams of one length to one address, of which the last may be shorter.
type trains struct {
	headers  [socketSends]messageHeader
	controls [socketSends][controlRoom / 8]uint64 // aligned, as control messages must be
	singly   int
}

func (t *trains) refused() { t.singly = singlyAfterRefusal }

// couple returns the messages from first up to end as trains.
func (t *trains) couple(m *messages, first, end int) []messageHeader {
	if t.singly > 0 {
		t.singly -= end - first
		return m.headers[first:end]
	}
	count := 0
	for ; first < end; count++ {
		n := m.trainLength(first, min(end, first+longestTrain))
		t.headers[count] = m.headers[first]
		if n > 1 {
			t.headers[count].SetIovlen(n)
			t.askToSegment(count, int(m.vectors[first].Len))
		}
		first += n
	}
	return t.headers[:count]
}

func (m *messages) control(i int) []byte {
	return unsafe.Slice(m.headers[i].Control, m.headers[i].Controllen)
}

func (m *messages) trainLength(first, end int) int {
	size := m.vectors[first].Len
	for i := first + 1; i < end; i++ {
		samePath := m.slots[i].address == m.slots[first].address && bytes.Equal(m.control(i), m.control(first))
		if !samePath || m.vectors[i].Len > size || m.vectors[i-1].Len < size {
			return i - first
		}
	}
	return end - first
}

// askToSegment adds the length of a train's datagrams to its control messages.
func (t *trains) askToSegment(train, size int) {
	header := &t.headers[train]
	control := (*[controlRoom]byte)(unsafe.Pointer(&t.controls[train]))
	used := copy(control[:], unsafe.Slice(header.Control, header.Controllen))
	message := (*unix.Cmsghdr)(unsafe.Pointer(&control[used]))
	message.Level, message.Type = unix.SOL_UDP, unix.UDP_SEGMENT
	message.SetLen(unix.CmsgLen(2))
	binary.NativeEndian.PutUint16(control[used+unix.CmsgLen(0):], uint16(size))
	header.Control = &control[0]
	header.SetControllen(used + unix.CmsgSpace(2))
}
