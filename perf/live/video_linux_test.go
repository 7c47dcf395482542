package live

import (
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"refrain/internal/human"
	"refrain/perf/internal/testbed"
)

const clipSeconds = 8

// A clip is 2 Mbit/s of video with B-pictures, and sound. The hashes are ffmpeg's, of decoded pictures and of coded sound.
type clip struct {
	file            string
	speed           int // at which it is played, if not its own
	pictures, sound []string
	sizes           []int // of the coded pictures, in the order in which they are shown
}

var encoders = map[string]string{
	"mpeg2":         "-c:v mpeg2video -g 15 -bf 2",
	"h264":          "-c:v libx264 -preset veryfast -g 25 -bf 2",
	"h264-open-gop": "-c:v libx264 -preset veryfast -g 50 -bf 3 -x264-params open-gop=1",
	"h265":          "-c:v libx265 -preset ultrafast -g 25 -x265-params log-level=error",
}

func ffmpeg(line string) *exec.Cmd {
	return exec.Command("ffmpeg", strings.Fields("-nostdin -y -v error "+line)...)
}

// hashing is the part of a command line that writes both lists of hashes.
func hashing(prefix string) string {
	return fmt.Sprintf(" -map 0:v -fps_mode passthrough -f framemd5 %s.pictures -map 0:a -c copy -f framemd5 %[1]s.sound", prefix)
}

func readHashes(file string) (hashes []string) {
	text, _ := os.ReadFile(file) // then nothing has arrived
	for line := range strings.Lines(string(text)) {
		if fields := strings.Split(line, ","); line[0] != '#' && len(fields) > 5 {
			hashes = append(hashes, strings.TrimSpace(fields[5]))
		}
	}
	return hashes
}

func readSizes(file string) (sizes []int) {
	text, _ := os.ReadFile(file) // then there are none
	byTime := map[int]int{}
	for line := range strings.Lines(string(text)) {
		var stream, decodedAt, shownAt, duration, size int
		if n, _ := fmt.Sscanf(line, "%d, %d, %d, %d, %d,", &stream, &decodedAt, &shownAt, &duration, &size); n == 5 {
			byTime[shownAt] = size
		}
	}
	for _, shownAt := range slices.Sorted(maps.Keys(byTime)) {
		sizes = append(sizes, byTime[shownAt])
	}
	return sizes
}

func makeClip(t testing.TB, options string) clip {
	lab{TB: t}.need("ffmpeg")
	c := clip{file: filepath.Join(t.TempDir(), "clip.ts")}
	const sources = "-f lavfi -i testsrc2=s=480x270:r=25,noise=alls=12:allf=t -f lavfi -i anoisesrc=seed=1"
	for _, line := range []string{
		fmt.Sprintf("%s -t %d -b:v 2M -maxrate 2M -bufsize 1M %s -c:a mp2 -b:a 64k %s", sources, clipSeconds, options, c.file),
		"-i " + c.file + hashing(c.file) + " -map 0:v -c copy -f framemd5 " + c.file + ".coded",
	} {
		if output, err := ffmpeg(line).CombinedOutput(); err != nil {
			t.Fatalf("%s: %v\n%s", line, err, output)
		}
	}
	c.pictures, c.sound = readHashes(c.file+".pictures"), readHashes(c.file+".sound")
	c.sizes = readSizes(c.file + ".coded")
	return c
}

// needs returns the clip's rate on the wire, to within a few percent: the file's, and headers.
func (c clip) needs() int {
	info, _ := os.Stat(c.file)
	return int(info.Size()) * 8 / clipSeconds * 107 / 100
}

// stream plays the clip from site 0 to site 1, and returns what was decoded there.
func (l lab) stream(c clip, format string) (got clip) {
	to, out := testbed.SiteAddress[1], filepath.Join(l.Directory, "got")
	var sending, receiving string
	switch format {
	case "ts":
		sending, receiving = "-f mpegts udp://"+to+":5004?pkt_size=1316", "-i udp://@:5004?timeout=3000000"
	case "ts-unaligned":
		sending, receiving = "-f mpegts udp://"+to+":5004", "-i udp://@:5004?timeout=3000000"
	case "ts-in-rtp":
		sending, receiving = "-f rtp_mpegts rtp://"+to+":5004", l.describe("m=video 5004 RTP/AVP 33")
	default:
		sending = "-an -f rtp rtp://" + to + ":5004 -c copy -vn -f rtp rtp://" + to + ":5006"
		receiving = l.describe("m=video 5004 RTP/AVP 96", "a=rtpmap:96 "+format+"/90000", "m=audio 5006 RTP/AVP 14")
	}
	var log strings.Builder
	receiver := ffmpeg("-threads 1 -analyzeduration 1M " + receiving + hashing(out))
	receiver.Stderr = &log
	l.must(l.Sites[1].Start(receiver))
	defer time.AfterFunc(time.Minute, func() { _ = receiver.Process.Kill() }).Stop()
	l.await("the receiver listens", func() bool { return l.in(l.Sites[1], "ss -Hlun sport 5004") != "" })
	l.in(l.Sites[0], fmt.Sprint("ffmpeg -nostdin -v error -readrate ", max(c.speed, 1), " -i ", c.file)+" -c copy "+sending)
	_ = receiver.Wait() // it ends by a timeout
	l.Cleanup(func() {
		if l.Failed() {
			l.Logf("%.600s", log.String())
		}
	})
	return clip{pictures: readHashes(out + ".pictures"), sound: readHashes(out + ".sound")}
}

// describe returns the flags that read an RTP session.
func (l lab) describe(media ...string) string {
	file := filepath.Join(l.Directory, "session.sdp")
	text := "v=0\nc=IN IP4 " + testbed.SiteAddress[1] + "\n" + strings.Join(media, "\n") + "\n"
	l.must(os.WriteFile(file, []byte(text), 0o600))
	return "-protocol_whitelist file,udp,rtp -listen_timeout 3 -i " + file
}

// judge returns how many pictures are the source's, and how many are not.
func (c clip) judge(got clip) (whole, damaged int) {
	for _, hash := range got.pictures {
		if !slices.Contains(c.pictures, hash) {
			damaged++
		}
	}
	for _, hash := range c.pictures {
		if slices.Contains(got.pictures, hash) {
			whole++
		}
	}
	return whole, damaged
}

// usefulBytes returns the coded size of the sound, and of the pictures that were decoded whole.
func (c clip) usefulBytes(got clip) int {
	bytes := clipSeconds * 64_000 / 8
	for i, hash := range c.pictures {
		if slices.Contains(got.pictures, hash) {
			bytes += c.sizes[i]
		}
	}
	return bytes
}

// soundIsWhole allows for the end, which ffmpeg's RTP senders never flush.
func (c clip) soundIsWhole(got clip) bool {
	const unflushed = 32
	n := len(c.sound) - unflushed
	return len(got.sound) >= n && slices.Equal(got.sound[:n], c.sound[:n])
}

func TestVideoLosesOnlyWholePictures(t *testing.T) {
	t.Parallel()
	if os.Geteuid() != 0 {
		t.Skip("AF_XDP needs root")
	}
	clips := map[string]clip{}
	for name, options := range encoders {
		clips[name] = makeClip(t, options)
	}
	cases := [][2]string{
		{"h264", "H264"}, {"h265", "H265"}, {"h264-open-gop", "H264"},
		{"mpeg2", "ts"}, {"h264", "ts-unaligned"}, {"h265", "ts"},
		{"mpeg2", "ts-in-rtp"}, {"h264-open-gop", "ts-in-rtp"}, {"h265", "ts-in-rtp"},
	}
	for i, c := range cases {
		links := []string{"tunnel", "bridge", "routed tunnel"}
		if !*soak {
			links = links[(i+i/3)%3:][:1]
		}
		for _, link := range links {
			t.Run(c[0]+" in "+c[1]+" by "+link, func(t *testing.T) {
				t.Parallel()
				testVideo(t, clips[c[0]], c[1], link)
			})
		}
	}
}

func testVideo(t *testing.T, source clip, format, link string) {
	var l lab
	switch link {
	case "tunnel":
		l = connected(t, "--set", "store-size=16MiB")
	case "routed tunnel":
		l = routed(t)
	default:
		l = bridged(t, testbed.Options{})
	}
	l.awaitTraffic("the start")
	l.set(0, fmt.Sprint("wan-rate=", source.needs()*3/4))
	got := l.stream(source, format)
	whole, damaged := source.judge(got)
	// A busy machine sends fewer pictures. But whatever has crossed, by the kernel's count, must have served the decoder.
	useful := float64(source.usefulBytes(got)) / float64(l.Sites[1].Counters("eth0").RxBytes)
	flows, _, _ := l.cli(0, "flows")
	t.Logf("%s: of %d pictures, %d are whole and %d damaged; %.2f of the bytes were of use", t.Name(), len(source.pictures), whole, damaged, useful)
	// Headers take an eighth, and the receiver never flushes up to the last tenth.
	const framesPerSecond, leastUseful = 25, 0.75
	if damaged > 0 || whole < framesPerSecond || useful < leastUseful || !source.soundIsWhole(got) || !strings.Contains(flows, "pictures sent") {
		t.Errorf("%d of %d frames of sound came\n%s", len(got.sound), len(source.sound), flows)
	}
}

// x265's groups have 250 pictures, and it counts them in 8 bits. The link is too slow for most of the first group.
func TestAGroupOfHEVCIsWholeAfterALongGap(t *testing.T) {
	t.Parallel()
	source := makeClip(t, "-t 20 -s 160x96 -b:v 300k -maxrate 300k -c:v libx265 -preset ultrafast -x265-params log-level=error:scenecut=0")
	source.speed = 2
	for _, format := range []string{"H265", "ts", "ts-unaligned"} {
		t.Run(format, func(t *testing.T) {
			t.Parallel()
			l := bridged(t, testbed.Options{})
			l.awaitTraffic("the start")
			l.set(0, "wan-rate=20mbit")
			var throttling sync.WaitGroup
			throttling.Go(func() {
				for _, step := range []struct {
					sent, dropped uint64
					rate          string
				}{{30, 0, "wan-rate=250kbit"}, {0, 50, "wan-rate=20mbit"}} {
					l.await("pictures pass", func() bool {
						video := l.status(0).Video
						return video.PicturesSent >= step.sent && video.PicturesDropped >= step.dropped
					})
					l.set(0, step.rate)
				}
			})
			whole, damaged := source.judge(l.stream(source, format))
			throttling.Wait()
			if lost := len(source.pictures) - whole - damaged; damaged > 0 || whole < 250 || lost <= 128 {
				t.Errorf("%d pictures are whole, %d damaged and %d lost", whole, damaged, lost)
			}
		})
	}
}

// BenchmarkVideo streams H.264 through three quarters of the rate that it needs.
func BenchmarkVideo(b *testing.B) {
	source := makeClip(b, encoders["h264"])
	for _, discard := range []string{"packet", "gop"} {
		b.Run(discard, func(b *testing.B) {
			l := connected(b, "--set", "discard="+discard, "--set", fmt.Sprint("wan-rate=", source.needs()*3/4))
			l.awaitTraffic("the start")
			whole, damaged := source.judge(l.stream(source, "ts"))
			b.ReportMetric(human.Percent(uint64(whole), uint64(len(source.pictures))), "whole-%")
			b.ReportMetric(human.Percent(uint64(damaged), uint64(len(source.pictures))), "damaged-%")
			b.ReportMetric(0, "ns/op")
		})
	}
}

func TestVideoThatFitsIsUntouched(t *testing.T) {
	t.Parallel()
	l := bridged(t, testbed.Options{})
	source := makeClip(t, encoders["h264"])
	l.awaitTraffic("the start")
	l.set(0, fmt.Sprint("wan-rate=", source.needs()*20)) // even the burst after a pause of the machine fits
	got := l.stream(source, "ts")
	status := l.status(0)
	if !slices.Equal(got.pictures, source.pictures) || status.LAN.RxBytes != status.WAN.TxBytes || status.Video.PicturesSent == 0 {
		t.Errorf("%d of %d pictures came; %+v", len(got.pictures), len(source.pictures), status.Video)
	}
}
