package compat

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const root = "../../.."

// manual returns each page of the user docs by its name.
func manual() map[string]string {
	pages := map[string]string{}
	for _, path := range append(must(filepath.Glob(root+"/docs/*.md")), root+"/README.md") {
		pages[filepath.Base(path)] = string(must(os.ReadFile(path)))
	}
	return pages
}

// helpOfCommands returns the help of each, by a name such as "nearhit traces fetch".
func helpOfCommands(t *testing.T) map[string]string {
	t.Helper()
	help := map[string]string{}
	for _, program := range []string{"nearhit", "nearhit-train"} {
		_, list, _ := strings.Cut(string(thisBuild.run(t, "", program+" --help")), "Commands:")
		for _, command := range regexp.MustCompile(`(?m)^  ([a-z]+(?: [a-z]+)?)  `).FindAllStringSubmatch(list, -1) {
			name := program + " " + command[1]
			help[name] = string(thisBuild.run(t, "", name+" --help"))
		}
	}
	return help
}

func TestEveryFlagInTheManualExists(t *testing.T) {
	t.Parallel()
	help, checked := helpOfCommands(t), 0
	// A flag follows its command, or begins a piece of code by itself.
	uses := regexp.MustCompile("(nearhit(?:-train)? [a-z]+)[^`|#\n]*|`--[^`\n]*")
	flags := regexp.MustCompile(`[ \x60]--(?:no-)?([a-z][\w-]*)`)
	for page, text := range manual() {
		for _, use := range uses.FindAllStringSubmatch(text, -1) {
			var known strings.Builder
			for command, text := range help {
				if strings.HasPrefix(command, use[1]) {
					known.WriteString(text)
				}
			}
			for _, flag := range flags.FindAllStringSubmatch(use[0], -1) {
				checked++
				if !regexp.MustCompile(`(--|\]|no-)` + flag[1] + `[ =\n]`).MatchString(known.String()) {
					t.Errorf("%s shows --%s in %q, and no such command has it", page, flag[1], use[0])
				}
			}
		}
	}
	if checked < 100 {
		t.Errorf("only %d flags were found in the manual", checked)
	}
}

func TestEveryKeyInTheManualIsKnownToTheCode(t *testing.T) {
	t.Parallel()
	var code strings.Builder
	err := filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && strings.HasPrefix(entry.Name(), ".") && path != root {
			return fs.SkipDir
		}
		if strings.HasSuffix(path, ".go") && !strings.HasSuffix(path, "_test.go") {
			code.Write(must(os.ReadFile(path)))
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	keys, checked := regexp.MustCompile("`(?:nearhit_)?([a-z]+(?:_[a-z0-9]+)+)`"), 0
	for _, page := range []string{"admin.md", "decisions.md", "formats.md", "research.md"} {
		for _, key := range keys.FindAllStringSubmatch(manual()[page], -1) {
			checked++
			if !strings.Contains(code.String(), key[1]+`"`) && !strings.Contains(code.String(), key[1]+`,`) {
				t.Errorf("%s shows %s, which nothing reads or writes", page, key[0])
			}
		}
	}
	if checked < 50 {
		t.Errorf("only %d keys were found in the manual", checked)
	}
}

func anchorsOf(text string) (anchors []string) {
	for _, heading := range regexp.MustCompile(`(?m)^#+ (.*)`).FindAllStringSubmatch(text, -1) {
		plain := regexp.MustCompile(`[^\w -]`).ReplaceAllString(strings.ToLower(heading[1]), "")
		anchors = append(anchors, strings.ReplaceAll(plain, " ", "-"))
	}
	return anchors
}

func TestEveryLinkInTheManualLeadsSomewhere(t *testing.T) {
	t.Parallel()
	links := regexp.MustCompile(`\]\(([^):#]*)#?([^):]*)\)`)
	for _, page := range append(must(filepath.Glob(root+"/docs/*.md")), must(filepath.Glob(root+"/*.md"))...) {
		for _, link := range links.FindAllStringSubmatch(string(must(os.ReadFile(page))), -1) {
			target, anchor := page, link[2]
			if link[1] != "" {
				target = filepath.Join(filepath.Dir(page), link[1])
			}
			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s: %v", page, err)
			} else if anchor != "" && !slices.Contains(anchorsOf(string(must(os.ReadFile(target)))), anchor) {
				t.Errorf("%s: %s has no heading %s", page, target, anchor)
			}
		}
	}
}
