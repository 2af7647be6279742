package links

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// quotedLogBytes bounds how much of the end of a log goes into an error.
const quotedLogBytes = 400

// command prepares a program to run at this end. It is killed when ctx ends. It gets an environment
// of its own, so that it meets no forwarder, key or setting of the user's.
func (e end) command(ctx context.Context, program string, arguments ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, program, arguments...)
	cmd.Dir = e.folder
	cmd.Env = []string{"HOME=" + e.folder, "TMPDIR=" + e.folder, "NDN_CLIENT_TRANSPORT=" + e.socketURI()}
	// NFD and its tools would share a key database in HOME, and NFD aborts if it finds that locked.
	cmd.Env = append(cmd.Env, "NDN_CLIENT_PIB=pib-memory:", "NDN_CLIENT_TPM=tpm-memory:")
	for _, name := range []string{"PATH", "LD_LIBRARY_PATH"} {
		if value, ok := os.LookupEnv(name); ok {
			cmd.Env = append(cmd.Env, name+"="+value)
		}
	}
	return cmd
}

// start starts a command whose messages replace the log of that name. Its output goes there too, unless
// it has another place. The function returned waits for the command, and quotes the log if that fails.
func (e end) start(cmd *exec.Cmd, logName string) (wait func() error, err error) {
	log, err := os.Create(e.path(logName))
	if err != nil {
		return nil, err
	}
	cmd.Stderr = log
	if cmd.Stdout == nil {
		cmd.Stdout = log
	}
	if err := e.host.Start(cmd); err != nil {
		_ = log.Close()
		return nil, err
	}
	return func() error {
		defer log.Close()
		if err := cmd.Wait(); err != nil {
			return fmt.Errorf("%s at the %s end: %w: %s", filepath.Base(cmd.Path), e.name, err, endOf(log))
		}
		return nil
	}, nil
}

// run runs a command to its end.
func (e end) run(cmd *exec.Cmd, logName string) error {
	wait, err := e.start(cmd, logName)
	if err != nil {
		return err
	}
	return wait()
}

// startServer starts a command that has to run until the trial's context ends, and which was made with
// that context. If it exits sooner, the trial fails.
func (t *trial) startServer(e end, cmd *exec.Cmd, logName string) error {
	wait, err := e.start(cmd, logName)
	if err != nil {
		return err
	}
	exited := make(chan struct{})
	go func() {
		defer close(exited)
		err := wait()
		if err == nil {
			err = fmt.Errorf("%s at the %s end exited early", filepath.Base(cmd.Path), e.name)
		}
		t.abort(err)
	}()
	t.onClose(func() { <-exited })
	return nil
}

// endOf returns the last words of a log, on one line.
func endOf(log *os.File) string {
	size, _ := log.Seek(0, io.SeekEnd)
	tail := make([]byte, min(size, quotedLogBytes))
	n, _ := log.ReadAt(tail, size-int64(len(tail))) // What cannot be read is left out.
	return oneLine(string(tail[:n]))
}

func oneLine(text string) string { return strings.Join(strings.Fields(text), " ") }
