//go:build !linux

package demo

import (
	"context"
	"errors"
)

func onVeth(context.Context) (stage, string, error) { return nil, "", errors.New("it needs Linux") }
