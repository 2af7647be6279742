package links

import (
	"os/exec"
	"syscall"
)

// killChildrenWith makes a command the first process of a new PID namespace. However it ends, the
// kernel then kills every process that it has started.
func killChildrenWith(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID}
}
