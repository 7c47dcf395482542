package live

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"refrain/perf/internal/testbed"
)

// The scripts run in a folder of their own. $SERVER is at site 1.
const (
	prepareServers = `
mkdir -p share samba /run/sshd && chmod 777 . share && head -c 16M /dev/urandom >share/file
cp -r /usr/include/linux share/tree
git init -q share/repo && cp -r /usr/include/x86_64-linux-gnu /usr/include/linux share/repo
git -C share/repo add -A && git -C share/repo -c user.name=a -c user.email=a@b commit -qm all && git -C share/repo gc -q
printf '[global]\nmap to guest = bad user\nlog file = %s/log\nncalrpc dir = %s/rpc\n' "$PWD/samba" "$PWD/samba" >smb.conf
printf "%s directory = $PWD/samba\n" private lock state cache pid >>smb.conf
printf '[share]\npath = %s/share\nguest ok = yes\nwritable = yes\nforce user = root\n' "$PWD" >>smb.conf
printf '[share]\npath = %s/share\nuid = root\n' "$PWD" >rsyncd.conf
ssh-keygen -q -t ed25519 -N '' -f key
install -d -o postgres db && setpriv --reuid postgres --clear-groups initdb --no-sync --auth trust "$PWD/db"
echo "host all all 0.0.0.0/0 trust" >>db/pg_hba.conf
`
	prepareDatabase = `
until pg_isready -h $SERVER; do sleep 0.2; done
pgbench -q --initialize --scale 2 -h $SERVER -U postgres postgres
pg_dump -h $SERVER -U postgres postgres | grep -v 'restrict ' >dump
`
)

var servers = []string{
	`smbd --foreground --no-process-group --configfile "$PWD/smb.conf"`,
	`rsync --daemon --no-detach --config rsyncd.conf`,
	`/usr/sbin/sshd -D -f /dev/null -h "$PWD/key" -o "AuthorizedKeysFile $PWD/key.pub" -o StrictModes=no -o PidFile=none -o "Subsystem sftp internal-sftp"`,
	`git daemon --export-all --base-path=share`,
	`setpriv --reuid postgres --clear-groups postgres -D "$PWD/db" -h $SERVER -k "$PWD/db" -F`,
}

var clients = []struct{ name, fetch, check string }{
	{"smbclient", `smbclient //$SERVER/share --no-pass --configfile smb.conf -c "get file got"`, `cmp got share/file`},
	{"rsync", `rsync -r $SERVER::share/tree/ got`, `diff -r got share/tree`},
	{"scp", `scp -q -F /dev/null -i key -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null $SERVER:$PWD/share/file got`, `cmp got share/file`},
	{"pg_dump", `pg_dump -h $SERVER -U postgres -f got postgres`, `grep -v 'restrict ' got | cmp - dump`},
	{"git", `git clone -q git://$SERVER/repo got`, `diff -r -x .git got share/repo`},
}

// An office has real servers at site 1.
type office struct {
	lab
	folder, server string
}

func newOffice(l lab) office {
	o := newOfficeAt(l, testbed.SiteAddress[1])
	l.pingAcross("1") // which waits for ARP
	return o
}

func newOfficeAt(l lab, server string) office {
	for _, tool := range []string{"smbd", "smbclient", "rsync", "/usr/sbin/sshd", "scp", "pg_dump", "git"} {
		l.need(tool)
	}
	folder, err := os.MkdirTemp("", "refrain-clients-") // that postgres may enter
	l.must(err)
	l.Cleanup(func() { _ = os.RemoveAll(folder) })
	o := office{l, folder, server}
	l.must(o.run(1, prepareServers))
	for _, server := range servers {
		command := o.shell("exec " + server)
		l.must(l.Sites[1].Start(command))
		l.Cleanup(func() { _, _ = command.Process.Signal(syscall.SIGTERM), command.Wait() })
	}
	l.must(o.run(1, prepareDatabase))
	return o
}

func (o office) shell(script string) *exec.Cmd {
	command := exec.Command("bash", "-ec", `cd "$0"; PATH=$PATH:$(pg_config --bindir); `+script, o.folder)
	command.Env = append(os.Environ(), "SERVER="+o.server)
	return command
}

func (o office) run(site int, script string) error {
	return o.Sites[site].Do(func() error {
		if output, err := o.shell(script).CombinedOutput(); err != nil {
			return fmt.Errorf("%s: %w: %s", strings.TrimSpace(script), err, output)
		}
		return nil
	})
}

// BenchmarkAccelerateClients reports the seconds that each takes, with accelerate off and on, from empty stores.
func BenchmarkAccelerateClients(b *testing.B) {
	for _, line := range []testbed.Line{longLine, satellite} {
		b.Run(fmt.Sprint(2*line.Delay), func(b *testing.B) {
			o := newOffice(overLine(b, line, accelerating(line, "off")...))
			for _, on := range []string{"off", "on"} {
				for _, client := range clients {
					for end := range o.Ends {
						o.set(end, "accelerate="+on)
					}
					o.cli(0, "flush")
					start := time.Now()
					o.must(o.run(0, client.fetch))
					b.ReportMetric(time.Since(start).Seconds(), client.name+"-"+on)
					o.must(o.run(0, client.check+"; rm -r got"))
				}
			}
			b.ReportMetric(0, "ns/op")
		})
	}
}

const putBack = `smbclient //$SERVER/share --no-pass --configfile smb.conf -c "put got copy"; cmp got share/copy`

// BenchmarkStoresOverSMB reports the WAN bytes for each byte of a file that is fetched and then saved back.
func BenchmarkStoresOverSMB(b *testing.B) {
	o := newOffice(connected(b))
	for _, step := range [][2]string{{"get", clients[0].fetch}, {"put", putBack}} {
		before := o.wanBytes()
		o.must(o.run(0, step[1]))
		b.ReportMetric(float64(o.wanBytes()-before)/(16<<20), step[0]+"-cost")
	}
	b.ReportMetric(0, "ns/op")
}
