//go:build !linux

package demo

import (
	"context"
	"errors"
	"io"
)

func onVeth(context.Context) (stage, string, error) { return nil, "", errors.New("it needs Linux") }

func showTime(context.Context, Link, io.Writer, *progress) (bool, error) {
	return false, errors.ErrUnsupported
}
