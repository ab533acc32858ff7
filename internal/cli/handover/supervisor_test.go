package handover

import (
	"fmt"
	"strings"
	"testing"
)

func TestHandoverIsRefusedWhereTheSuccessorWouldBeEnded(t *testing.T) {
	const own, parent = 70, 60
	for _, c := range []struct {
		name        string
		pid, parent int
		parentName  string
		environment string
		isSuccessor bool
		want        string
	}{
		{"a shell", own, parent, "bash", "", false, "<nil>"},
		{
			"a terminal that systemd has started", own, parent, "bash", "INVOCATION_ID=a SYSTEMD_EXEC_PID=9", false,
			"<nil>",
		},
		{"a detached daemon", own, 1, "systemd", "", false, "<nil>"},
		{"the shipped unit", own, 1, "systemd", "SYSTEMD_EXEC_PID=70 NOTIFY_SOCKET=/run/n", false, "<nil>"},
		{"its successor", own, parent, "nearhit", "SYSTEMD_EXEC_PID=60 NOTIFY_SOCKET=/run/n", true, "<nil>"},
		{"an older unit", own, 1, "systemd", "SYSTEMD_EXEC_PID=70", false, "NotifyAccess"},
		{
			"a successor that an older release starts there", own, parent, "nearhit", "SYSTEMD_EXEC_PID=60", true,
			"NotifyAccess",
		},
		{"an older systemd", own, 1, "systemd", "INVOCATION_ID=a", false, "NotifyAccess"},
		{"a unit's script", own, parent, "sh", "SYSTEMD_EXEC_PID=60 NOTIFY_SOCKET=/run/n", false, "exec"},
		{"a container", 1, 0, "", "", false, "container"},
		{"docker run --init", own, 1, "docker-init", "", false, "docker-init"},
		{"a container's script", own, 1, "entrypoint.sh", "", false, "entrypoint.sh"},
		{"runit", own, parent, "runsv", "", false, "runsv"},
	} {
		getenv := func(name string) string {
			_, rest, _ := strings.Cut(c.environment, name+"=")
			value, _, _ := strings.Cut(rest, " ")
			return value
		}
		got := parentage{c.pid, c.parent, c.parentName, getenv, c.isSuccessor}.obstacle()
		if !strings.Contains(fmt.Sprint(got), c.want) {
			t.Errorf("%s: got %v, want %s", c.name, got, c.want)
		}
	}
}
