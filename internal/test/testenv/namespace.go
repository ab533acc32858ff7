package testenv

import (
	"os"
	"os/exec"
	"regexp"
	"testing"
)

// InOwnNetwork reports whether the test runs in a network namespace of its own. If not, it runs the test again
// in one, and the caller must return.
func InOwnNetwork(t *testing.T) bool {
	t.Helper()
	ip := Program(t, "ip")
	if !inNamespace(t, "--net") {
		return false
	}
	if said, err := exec.CommandContext(t.Context(), ip, "link", "set", "lo", "up").CombinedOutput(); err != nil {
		t.Fatalf("bring up loopback: %v: %s", err, said)
	}
	return true
}

// InOwnMounts is [InOwnNetwork] for a test that mounts a file system.
func InOwnMounts(t *testing.T) bool {
	t.Helper()
	return inNamespace(t, "--mount")
}

func inNamespace(t *testing.T, kind string) bool {
	t.Helper()
	const marker = "TEST_IN_OWN_NAMESPACE"
	if os.Getenv(marker) != "" {
		return true
	}
	args := []string{kind}
	if os.Geteuid() != 0 {
		args = append(args, "--map-current-user", "--keep-caps")
	}
	args = append(args, os.Args[0], "-test.timeout=15m", "-test.run=^"+regexp.QuoteMeta(t.Name())+"$")
	again := exec.CommandContext(t.Context(), Program(t, "unshare"), args...)
	again.Env = append(os.Environ(), marker+"=1")
	if said, err := again.CombinedOutput(); err != nil {
		t.Errorf("%v\n%s", err, said)
	}
	return false
}
