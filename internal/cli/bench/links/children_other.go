//go:build !linux

package links

import "os/exec"

// killChildrenWith is never reached here, since no trial starts without the emulator.
func killChildrenWith(*exec.Cmd) {}
