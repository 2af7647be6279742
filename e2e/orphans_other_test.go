//go:build !linux

package e2e

import "syscall"

func endsWithTheTest() *syscall.SysProcAttr { return nil }
