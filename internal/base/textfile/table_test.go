package textfile

import (
	"strings"
	"testing"
)

func parsed(text string) (*Table, error) {
	t := &Table{path: "f", columns: []string{"name", "rate"}}
	return t, t.parse([]byte(text))
}

func TestFormsReadAlike(t *testing.T) {
	for _, text := range []string{
		"name,rate\n\"a, b\",1.5\n", "Export\nsep=;\nRATE;note;Name;\n1,5;;a, b;\n\n;;\n",
		"name\trate\na, b \t 1.5\nname\trate\n# end",
	} {
		table, err := parsed(text)
		if err != nil || len(table.Rows) != 1 {
			t.Fatalf("%q: %v", text, err)
		}
		if rate, err := table.Number(table.Rows[0], 1, 0, 2); table.Rows[0].Cells[0] != "a, b" || rate != 1.5 {
			t.Errorf("%q: %v, %v", text, table.Rows, err)
		}
	}
}

func TestDamageNamesItsLine(t *testing.T) {
	for text, want := range map[string]string{
		"a,1\n":                   "no header",
		"name,rate\n":             "no rows",
		"name,rate\na,1\nb,1,5\n": "line 3: it has 3 columns",
		"name,rate\n\na\n":        "line 3: rate is empty",
		"name,rate\n\"a,1\nb,2\n": "line 2",
	} {
		if _, err := parsed(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("name;rate\n\"a\";1,5\n")
	f.Fuzz(func(t *testing.T, text string) {
		table, _ := parsed(text)
		for _, row := range table.Rows {
			value, err := table.Number(row, 1, 0, 9)
			if row.Cells[0] == "" || (err == nil && !(value >= 0 && value <= 9)) {
				t.Errorf("%+v", row)
			}
		}
	})
}

func TestPointBetweenSemicolonsNeedsEvidence(t *testing.T) {
	for text, isRead := range map[string]bool{
		"name;rate\na;1.500\n":         false,
		"name;rate\na;1.500\nb;0.25\n": true,
		"name,rate\na,1.500\n":         true,
	} {
		table, _ := parsed(text)
		if _, err := table.Number(table.Rows[0], 1, 0, 2); (err == nil) != isRead {
			t.Errorf("%q: %v", text, err)
		}
	}
}
