//go:build !linux && !darwin && !freebsd

package local

import "errors"

func socketPeer(int) (uint32, error) { return 0, errors.ErrUnsupported }
