package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"refrain/perf/internal/testbed"
)

type veth struct{ *testbed.Bed }

func onVeth(ctx context.Context) (stage, string, error) {
	if os.Geteuid() != 0 {
		return nil, "", errors.New("it needs root, so run this with sudo to see the real thing")
	}
	bed, err := testbed.New(testbed.Options{})
	if err != nil {
		return nil, "", err
	}
	if err := bed.Connect(ctx, "--set", "store-size=128MiB"); err != nil {
		bed.Close()
		return nil, "", err
	}
	status, err := bed.Daemons[0].Status(ctx)
	if err != nil {
		bed.Close()
		return nil, "", err
	}
	return veth{bed}, fmt.Sprintf("Two sites on veth, joined by AF_XDP in %s mode, with %s fingerprints.", status.LAN.Mode, status.CPUKernel), nil
}

// carry takes its figures from the kernel, not from the ends.
func (v veth) carry(ctx context.Context, files [][]byte, into io.Writer) (pass, error) {
	lan, wan := v.Sites[0].SentToXDP("eth0"), v.Ends[0].SentToXDP("wan")
	took, err := v.Transfer(ctx, 0, testbed.SiteAddress[1], into, files...)
	return pass{v.Sites[0].SentToXDP("eth0") - lan, v.Ends[0].SentToXDP("wan") - wan, took}, err
}

func (v veth) close() { v.Close() }
