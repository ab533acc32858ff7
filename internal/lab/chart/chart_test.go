package chart

import (
	"regexp"
	"slices"
	"strings"
	"testing"
)

func TestPanelsShareTheirAxes(t *testing.T) {
	x := []float64{0, 10}
	c := Chart{Lines: []Line{{X: x, Y: []float64{0, 1}}, {X: x, Y: []float64{0, 2}}, {X: x, Y: []float64{0, 400}}}}
	for line := range c.Lines {
		svg, err := c.Panel(line, 0, 0)
		if err != nil {
			t.Fatal(err)
		}
		if !strings.Contains(string(svg), ">400<") {
			t.Errorf("the axis of panel %d does not reach the highest line", line)
		}
	}
}

func TestPanelShowsBothOfTwoEqualLines(t *testing.T) {
	line := Line{X: []float64{0, 1}, Y: []float64{1, 1}}
	svg, err := Chart{Lines: []Line{line, line}}.Panel(1, 0, 0)
	if err != nil {
		t.Fatal(err)
	}
	if !regexp.MustCompile(`(?s)stroke-width:6\b.*stroke-width:1\.6\b`).Match(svg) {
		t.Errorf("no thin line is drawn over a wide one in:\n%s", svg)
	}
}

func TestPanelWithoutPointsIsDrawn(t *testing.T) {
	if _, err := (Chart{Lines: []Line{{}}}).Panel(0, 0, 0); err != nil {
		t.Error(err)
	}
}

func TestTicksAreRound(t *testing.T) {
	var labels []string
	for _, tick := range roundTicks(-0.13, 0.93) {
		labels = append(labels, tick.Label)
	}
	if want := []string{"0.0", "0.2", "0.4", "0.6", "0.8"}; !slices.Equal(labels, want) {
		t.Errorf("got %q, want %q", labels, want)
	}
}
