//go:build drivers

package live

import (
	"bufio"
	"flag"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"refrain/perf/internal/testbed"
)

var kernelFolder = flag.String("kernel", "../../dist/kernel", "folder with the boot/ and lib/modules/ of the guest's kernel")

// A guest is a machine under QEMU that stands in for end 0. Its NICs are bridged to that end's ports.
type guest struct {
	lab
	serial net.Conn
	output *bufio.Reader
}

// A guestNIC gets its name in the guest too.
type guestNIC struct {
	name, model string
	queues      int
}

func (n guestNIC) side() string { return n.name[:len("lan")] }

func boot(l lab, nics ...guestNIC) *guest {
	l.Helper()
	tests, err := os.Executable()
	l.must(err)
	if output, err := exec.Command("guest/build.sh", *kernelFolder, tests, l.Directory).CombinedOutput(); err != nil {
		l.Fatalf("cannot build the guest, which 'make test-drivers' prepares for: %v\n%s", err, output)
	}
	path := func(name string) string { return filepath.Join(l.Directory, name) }
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: path("serial")})
	l.must(err)
	defer listener.Close()

	arguments := []string{
		"-nodefaults", "-display", "none", "-no-reboot", "-machine", "q35", "-cpu", "max", "-smp", "2", "-m", "2G",
		"-kernel", path("vmlinuz"), "-initrd", path("initramfs"), "-append", "console=ttyS0 quiet panic=-1 mitigations=off",
		"-serial", "file:" + path("console"), "-serial", "unix:" + path("serial"),
	}
	for i, n := range nics {
		tap := fmt.Sprintf("tap,id=%s,ifname=%[1]s,script=no,downscript=no", n.name)
		device := fmt.Sprintf("%s,netdev=%s,mac=%s,romfile=", n.model, n.name, guestMAC(i))
		if n.queues > 1 {
			tap += fmt.Sprint(",queues=", n.queues)
			device += fmt.Sprint(",mq=on,vectors=", 2*n.queues+2)
		}
		arguments = append(arguments, "-netdev", tap, "-device", device)
	}
	var complaints strings.Builder
	qemu := exec.Command("qemu-system-x86_64", arguments...)
	qemu.Stderr = &complaints
	l.must(l.Ends[0].Start(qemu))
	l.Cleanup(func() {
		_ = qemu.Process.Kill()
		_ = qemu.Wait()
		if l.Failed() {
			console, _ := os.ReadFile(path("console"))
			l.Logf("QEMU: %s%s", &complaints, console)
		}
	})

	l.must(listener.SetDeadline(time.Now().Add(time.Minute)))
	g := &guest{lab: l}
	g.serial, err = listener.Accept()
	l.must(err)
	l.Cleanup(func() { _ = g.serial.Close() })
	g.output = bufio.NewReader(g.serial)
	g.result()
	g.plugIn(nics)
	l.Log("the guest runs Linux ", g.sh("uname -r; systemctl --version | head -1"))
	return g
}

func guestMAC(i int) string { return fmt.Sprintf("02:00:00:00:01:%02x", i) }

func (g *guest) plugIn(nics []guestNIC) {
	g.sh("modprobe -a virtio_pci virtio_net e1000e vmxnet3")
	host := g.Ends[0]
	g.in(host, "ip addr flush dev wan")
	for _, side := range []string{"lan", "wan"} {
		g.in(host, "ip link add br-"+side+" up type bridge")
		g.in(host, "ip link set "+side+" master br-"+side)
	}
	for i, n := range nics {
		g.in(host, "ip link set "+n.name+" up master br-"+n.side())
		g.sh("ip link set $(grep -l %s /sys/class/net/*/address | cut -d/ -f5) name %s", guestMAC(i), n.name)
	}
}

func (g *guest) result() (output string, ok bool) {
	g.Helper()
	g.must(g.serial.SetDeadline(time.Now().Add(8 * time.Minute)))
	for {
		line, err := g.output.ReadString('\n')
		g.must(err)
		text, status, ended := strings.Cut(line, "@exit ")
		output += text
		if ended {
			return output, status == "0\n"
		}
	}
}

func (g *guest) try(format string, arguments ...any) (output string, ok bool) {
	g.Helper()
	_, err := fmt.Fprintf(g.serial, format+"\n", arguments...)
	g.must(err)
	return g.result()
}

// sh runs a line of shell in the guest.
func (g *guest) sh(format string, arguments ...any) string {
	g.Helper()
	output, ok := g.try(format, arguments...)
	if !ok {
		journal, _ := g.try("journalctl --no-pager -n 30")
		g.Fatalf("%s\n%s%s", fmt.Sprintf(format, arguments...), output, journal)
	}
	return output
}

// serve gives the WAN port end 0's address, and starts the unit as the manual says to.
func (g *guest) serve(lan, wan string) {
	g.Helper()
	key, err := os.ReadFile(g.KeyFile())
	g.must(err)
	g.sh("ip link set %s up; ip addr add %s/24 dev %[1]s; ip route add default via 10.1.0.1", wan, testbed.EndAddress[0])
	// The other machines may remember another of the guest's NICs.
	g.in(g.Router, "ip neigh flush dev to0")
	g.in(g.Ends[0], "ip link set br-lan type bridge fdb_flush")
	g.sh(`cd /etc/refrain; printf 'lan = "%s"\nwan = "%s"\npeer = "%s"\nstore-size = "32MiB"\n' > site.toml`, lan, wan, testbed.EndAddress[1])
	g.sh("umask 077; echo %s > /etc/refrain/site.key; systemctl start refrain@site", key)
}
