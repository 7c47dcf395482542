//go:build linux

package nic

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"

	"github.com/safchain/ethtool"
	"golang.org/x/sys/unix"

	"refrain/xsk"
)

// maxRing bounds the memory that a driver's word on its ring can cost.
const maxRing = 32 << 10

// countQueues asks the driver, or else the interface's folder in sysfs.
func (i *Interface) countQueues(channels ethtool.Channels, folder string) {
	listedRx, listedTx := i.listedQueues(folder)
	i.RxQueues = int(channels.RxCount + channels.CombinedCount)
	i.TxQueues = int(channels.TxCount + channels.CombinedCount)
	switch {
	case i.RxQueues == 0 && listedRx > 0:
		i.RxQueues, i.TxQueues = listedRx, listedTx
	case i.RxQueues == 0:
		i.RxQueues = max(i.NumRxQueues, 1) // as many as there is room for
		i.guessed = true
	case listedTx > 0:
		i.TxQueues = min(i.TxQueues, listedTx)
	}
	i.TxQueues = max(i.TxQueues, 1)
}

// listedQueues returns zeros where sysfs shows another network namespace.
func (i *Interface) listedQueues(folder string) (rx, tx int) {
	if readLine(folder+"/ifindex") != strconv.Itoa(i.Index) || readLine(folder+"/address") != i.HardwareAddr.String() {
		return 0, 0
	}
	queues, _ := os.ReadDir(folder + "/queues")
	for _, queue := range queues {
		if strings.HasPrefix(queue.Name(), "rx-") {
			rx++
		} else {
			tx++
		}
	}
	return rx, tx
}

// socketOptions returns what the interface decides of its sockets.
func (i *Interface) socketOptions() xsk.Options {
	options := xsk.Options{Interface: i.Index, MultiBuffer: i.MaxFrame() > xsk.MaxSingle}
	if features, known := i.xdpFeatures(); !known || features&xdpZeroCopy != 0 {
		options.DeviceRing = i.ring
	}
	return options
}

// QueueMemory returns the bytes that sockets on all of its queues would take.
func (i *Interface) QueueMemory() int { return i.RxQueues * i.socketOptions().Memory() }

// addSockets binds a socket to each of the interface's queues that has none.
func (p *Port) addSockets(now *Interface) error {
	for queue := len(p.Sockets); queue < now.RxQueues; queue++ {
		options := p.options
		options.Queue = queue
		socket, err := xsk.Open(options)
		if errors.Is(err, unix.EINVAL) && now.guessed && queue > 0 {
			break
		}
		if err != nil {
			return p.explainBind(err, queue)
		}
		p.Sockets = append(p.Sockets, socket)
		if err := p.Program.Register(queue, socket.File()); err != nil {
			return fmt.Errorf("give queue %d of %s to its socket: %w", queue, p.Name, err)
		}
	}
	p.RxQueues, p.TxQueues = now.RxQueues, now.TxQueues
	p.Senders = min(now.TxQueues, now.RxQueues, len(p.Sockets))
	return nil
}

func (p *Port) explainBind(err error, queue int) error {
	switch {
	case errors.Is(err, unix.ENOBUFS):
		return fmt.Errorf("the limit on locked memory is too low for %s, where each queue takes %d MiB: raise it with 'ulimit -l unlimited', or grant CAP_IPC_LOCK", p.Name, p.options.Memory()>>20)
	case errors.Is(err, unix.EBUSY):
		return fmt.Errorf("another program has an AF_XDP socket on queue %d of %s: stop it first", queue, p.Name)
	case errors.Is(err, unix.EAFNOSUPPORT):
		return errors.New("this kernel has no AF_XDP: use one built with CONFIG_XDP_SOCKETS")
	case p.options.MultiBuffer:
		return refusal{p.tooLong(err)}
	}
	return fmt.Errorf("%s (driver %s): %w", p.Name, p.Driver, err)
}

// Resize follows a change in the number of queues. It calls rewire when Sockets and
// Senders have changed, and closes the sockets of queues that are gone only after that.
// After an error the port serves the queues that have sockets.
func (p *Port) Resize(now *Interface, rewire func()) error {
	if now.RxQueues == p.RxQueues && now.TxQueues == p.TxQueues {
		return nil
	}
	err := p.addSockets(now)
	p.RxQueues, p.TxQueues = now.RxQueues, now.TxQueues // a failure is not tried again
	kept := min(now.RxQueues, len(p.Sockets))
	gone := p.Sockets[kept:]
	p.Sockets = p.Sockets[:kept:kept]
	p.Senders = min(p.Senders, kept)
	rewire()
	for _, socket := range gone {
		socket.Close()
	}
	return err
}

// Outgrown reports whether the NIC's ring now takes more of a socket's memory than was set aside for it.
func (p *Port) Outgrown(now *Interface) bool {
	return p.Mode() == "zero-copy" && now.ring > p.options.DeviceRing
}
