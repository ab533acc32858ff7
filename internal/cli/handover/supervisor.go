package handover

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
)

// This file finds out whether a new process would outlive the one that starts it.

// A parentage is what a process can tell, at its start, of who has started it.
type parentage struct {
	pid, parentPID int
	parentName     string // empty but on Linux
	getenv         func(string) string
	isSuccessor    bool // its parent is the process that it replaces
}

func ownParentage(isSuccessor bool) parentage {
	p := parentage{pid: os.Getpid(), parentPID: os.Getppid(), getenv: os.Getenv, isSuccessor: isSuccessor}
	// The numbers in /proc may be those of another namespace.
	status, _ := os.ReadFile("/proc/self/status")
	_, rest, _ := strings.Cut(string(status), "\nPPid:")
	parent, _, _ := strings.Cut(rest, "\n")
	name, _ := os.ReadFile("/proc/" + strings.TrimSpace(parent) + "/comm")
	p.parentName = strings.TrimSpace(string(name))
	return p
}

// These follow the one process that they have started. Linux cuts a name off after 15 letters.
var supervisors = []string{
	"docker-init", "tini", "dumb-init", "catatonit", "podman-init",
	"runsv", "s6-supervise", "supervise", "supervisord", "supervise-daemo",
}

var errOlderUnit = errors.New("systemd would end the new process with the old one, because the unit lacks " +
	"NotifyAccess=main; add that, and use `systemctl restart` this time")

// obstacle says why a successor would be ended, or returns nil.
func (p parentage) obstacle() error {
	mainPID, _ := strconv.Atoi(p.getenv("SYSTEMD_EXEC_PID"))
	// systemd before version 248 does not name the main process.
	isMain := mainPID == p.pid || (mainPID == 0 && p.parentPID == 1 && p.getenv("INVOCATION_ID") != "")
	canNotify := p.getenv("NOTIFY_SOCKET") != ""
	// A daemon that has detached itself is a child of the machine's init, which takes no notice of it.
	isInContainer := p.parentPID == 1 && p.parentName != "systemd" && p.parentName != "init"
	switch {
	case p.isSuccessor && mainPID == p.parentPID && !canNotify, isMain && !canNotify:
		return errOlderUnit
	case p.isSuccessor, isMain:
		return nil
	case mainPID != 0 && mainPID == p.parentPID:
		return errors.New("systemd follows the script that has started the edge; have that run it with exec, " +
			"and use `systemctl restart` this time")
	case p.pid == 1:
		return errors.New("a container ends with its first process; replace the container instead")
	case isInContainer || slices.Contains(supervisors, p.parentName):
		return fmt.Errorf("its supervisor (%s) would end the new process with the old one; "+
			"restart the service, or replace the container, instead", cmp.Or(p.parentName, "process 1"))
	}
	return nil
}
