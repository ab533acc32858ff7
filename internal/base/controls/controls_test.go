package controls

import "testing"

func TestEveryControlHasADefaultAndTheyStayFew(t *testing.T) {
	c := Default()
	if err := c.Check(); err != nil || len(Numbers(&c)) > 60 {
		t.Errorf("%d numbers: %v", len(Numbers(&c)), err)
	}
}
