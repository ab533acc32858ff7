package outside

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"syscall"
	"time"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/lab/scenario"
)

// A Command is a policy that runs as a process of its own, one for each run.
type Command struct {
	Line     string        // for the shell
	Patience time.Duration // for each answer
}

// A patient end of a pipe gives up on the other.
type patient struct {
	*os.File
	patience time.Duration
}

func (p patient) Read(b []byte) (int, error) {
	_ = p.SetDeadline(time.Now().Add(p.patience)) // pipes have deadlines
	return p.File.Read(b)
}

func (p patient) Write(b []byte) (int, error) {
	_ = p.SetDeadline(time.Now().Add(p.patience))
	return p.File.Write(b)
}

// Lend starts the command, and lends it to run. If it fails meanwhile, run's result is worthless, and the error says
// why.
func (c Command) Lend(ctx context.Context, s *scenario.Scenario, run func(agent.Policy)) error {
	stdin, questions, inErr := os.Pipe()
	answers, stdout, outErr := os.Pipe()
	defer questions.Close()
	defer answers.Close()
	cmd := exec.CommandContext(ctx, "sh", "-c", c.Line)
	cmd.Stdin = stdin
	cmd.Stdout = stdout
	cmd.Stderr = os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	err := errors.Join(inErr, outErr)
	if err == nil {
		err = cmd.Start()
	}
	stdin.Close()
	stdout.Close()
	if err != nil {
		return fmt.Errorf("the policy %q did not start: %w", c.Line, err)
	}
	p := greet(patient{answers, c.Patience}, patient{questions, c.Patience}, s)
	run(p)
	questions.Close()
	lingers := time.AfterFunc(time.Second, func() { _ = cmd.Cancel() }) // it may have ended
	defer lingers.Stop()
	switch _ = cmd.Wait(); {
	case ctx.Err() != nil:
		return ctx.Err()
	case p.reset != nil:
		return fmt.Errorf("the policy %q asked for a reset, which only `nearhit env` takes", c.Line)
	case errors.Is(p.err, os.ErrDeadlineExceeded):
		return fmt.Errorf("the policy %q gave no answer in %s; it must read each line, and flush each answer",
			c.Line, c.Patience)
	case errors.Is(p.err, io.EOF), errors.Is(p.err, syscall.EPIPE):
		return fmt.Errorf("the policy %q ended before the run did (%s); see what it printed above",
			c.Line, cmd.ProcessState)
	case p.err != nil:
		return fmt.Errorf("the policy %q: %w", c.Line, p.err)
	}
	return nil
}
