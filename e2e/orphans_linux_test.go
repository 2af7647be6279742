package e2e

import "syscall"

// endsWithTheTest keeps a test that times out from leaving its programs running.
func endsWithTheTest() *syscall.SysProcAttr { return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} }
