package config

import (
	"bytes"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"sort"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"

	"github.com/sdproxy/sdproxy/internal/dnssd"
)

// A document knows on which line each key of a file is. A path such as
// "link.1.domain" counts the tables of an array from zero.
type document struct {
	file     string
	text     []byte
	keys     []placedKey    // in the file's order
	lines    map[string]int // the first of each path
	problems []error
	// flags has the text of the flag behind each table that is not in the file.
	flags map[string]string
}

type placedKey struct {
	path string
	line int
}

func (d *document) index() {
	var parser unstable.Parser
	parser.Reset(d.text)
	counts, table := map[string]int{}, ""
	line, counted := 1, 0
	d.lines = map[string]int{}
	for parser.NextExpression() {
		e := parser.Expression()
		path := ""
		if e.Kind == unstable.KeyValue {
			path = table
		}
		for key := e.Key(); key.Next(); {
			offset := int(key.Node().Raw.Offset)
			line, counted = line+bytes.Count(d.text[counted:offset], []byte("\n")), offset
			path = strings.TrimPrefix(path+"."+strings.ToLower(string(key.Node().Data)), ".")
			if e.Kind == unstable.ArrayTable && key.IsLast() {
				counts[path]++
			}
			if n := counts[path]; n > 0 {
				path += "." + strconv.Itoa(n-1)
			}
		}
		if e.Kind != unstable.KeyValue {
			table = path
		}
		d.keys = append(d.keys, placedKey{path, line})
		if d.lines[path] == 0 {
			d.lines[path] = line
		}
	}
}

// report notes a problem at path, or else at the closest table around it.
func (d *document) report(path, format string, args ...any) {
	e := &Error{File: d.file, Key: withoutIndexes(path), Problem: fmt.Sprintf(format, args...) + invisibleIn(args...)}
	for ; path != "" && e.Line == 0; path = path[:max(0, strings.LastIndexByte(path, '.'))] {
		if flag, ok := d.flags[path]; ok {
			e.File, e.Key = "", flag
			break
		}
		e.Line = d.lines[path]
	}
	d.problems = append(d.problems, e)
}

// place says where a path is, for a message about another.
func (d *document) place(path string) string {
	if line := d.lines[path]; line > 0 {
		return fmt.Sprint("on line ", line)
	}
	return "earlier in the file"
}

func withoutIndexes(path string) string {
	return strings.Join(slices.DeleteFunc(strings.Split(path, "."), func(part string) bool {
		return strings.Trim(part, "0123456789") == ""
	}), ".")
}

// explain turns the decoder's error into ones that name a key and a remedy.
func (d *document) explain(err error) error {
	if strict, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		var problems []error
		for _, unknown := range strict.Errors {
			line, _ := unknown.Position()
			key := d.keyAt(line)
			if last := unknown.Key()[len(unknown.Key())-1]; !strings.HasSuffix("."+key, "."+strings.ToLower(last)) {
				key += "." + last // in an inline table
			}
			problems = append(problems, &Error{d.file, line, key, "unknown key; " + suggest(key)})
		}
		return errors.Join(problems...)
	}
	decode, ok := errors.AsType[*toml.DecodeError](err)
	lines := bytes.SplitAfter(d.text, []byte("\n"))
	var line int
	if ok {
		line, _ = decode.Position()
	} else {
		line = d.firstBadLine(lines)
	}
	e := &Error{d.file, line, d.keyAt(line), strings.TrimPrefix(err.Error(), "toml: ")}
	text := string(lines[min(line, len(lines))-1])
	switch {
	case toml.Unmarshal(d.text, new(map[string]any)) != nil: // not even TOML
		key, _, isPair := strings.Cut(text, "=")
		e.Key = strings.TrimSpace(key)
		if !isPair {
			e.Key = ""
		}
		e.Problem += "; " + syntaxHint(text, e.Problem)
	case strings.HasPrefix(e.Problem, "cannot ") || strings.Contains(e.Problem, "cannot be") || strings.Contains(e.Problem, "does not fit"):
		e.Problem = "wrong kind of value; write " + expected(e.Key)
	case strings.HasPrefix(e.Problem, "ParseAddr"):
		e.Problem += `; write an address like "192.168.1.1"`
	}
	return e
}

// firstBadLine places an error that the decoder does not, as for a number where
// text belongs: it finds the first key with which the file fails.
func (d *document) firstBadLine(lines [][]byte) int {
	if len(d.keys) == 0 {
		return 1
	}
	return d.keys[sort.Search(len(d.keys)-1, func(i int) bool {
		return toml.Unmarshal(bytes.Join(lines[:d.keys[i+1].line-1], nil), new(Config)) != nil
	})].line
}

func syntaxHint(line, problem string) string {
	invisible := dnssd.Invisible(strings.NewReplacer("\t", "", "\n", "", "\u00a0", "").Replace(line))
	switch {
	case invisible != "":
		return "the line has " + invisible + " in it, so type it again"
	case strings.ContainsAny(line, "“”‘’„"):
		return `replace the curly quotes with straight ones (")`
	case strings.Contains(line, "\u00A0"):
		return "replace the non-breaking space with a plain one"
	case strings.Contains(problem, "already"):
		return "a key or [table] may appear only once; [[link]] and other repeated tables have double brackets"
	case strings.Contains(line, `\`):
		return `put text that has a backslash in single quotes`
	}
	return `a line is [table] or key = value, with text in "quotes" and lists in [brackets]`
}

// keyAt returns the key whose value is on a line.
func (d *document) keyAt(line int) string {
	after := sort.Search(len(d.keys), func(i int) bool { return d.keys[i].line > line })
	if after == 0 {
		return ""
	}
	return withoutIndexes(d.keys[after-1].path)
}

// schema returns the type of every key.
func schema() map[string]reflect.Type {
	types := map[string]reflect.Type{}
	var walk func(prefix string, t reflect.Type)
	walk = func(prefix string, t reflect.Type) {
		if t.Kind() == reflect.Slice {
			t = t.Elem()
		}
		for i := 0; t.Kind() == reflect.Struct && i < t.NumField(); i++ {
			if key := t.Field(i).Tag.Get("toml"); key != "" && key != "-" {
				types[prefix+key] = t.Field(i).Type
				walk(prefix+key+".", t.Field(i).Type)
			}
		}
	}
	walk("", reflect.TypeFor[Config]())
	return types
}

func expected(key string) string {
	isTable := func(t reflect.Type) bool { return t.Kind() == reflect.Struct && t.Field(0).Tag.Get("toml") != "" }
	switch t := schema()[key]; {
	case t == nil:
		return `what "sdproxy reference-config" shows`
	case t.Kind() == reflect.Slice && isTable(t.Elem()):
		return "tables, each under [[" + key + "]]"
	case t == reflect.TypeFor[Interfaces]():
		return `an interface, like "lan", or a list, like ["lan", "wg0"]`
	case t.Kind() == reflect.Slice:
		return `a list in brackets, like ["a", "b"]`
	case isTable(t):
		return "a table under [" + key + "]"
	case t.Kind() == reflect.Bool:
		return "true or false, without quotes"
	case t.Kind() == reflect.Uint16:
		return "a number from 0 to 65535, without quotes"
	case t.Kind() == reflect.Int:
		return "a whole number, without quotes"
	}
	return `text in "quotes"`
}

// suggest names the key that was probably meant.
func suggest(unknown string) string {
	split := func(key string) (table, name string) {
		i := strings.LastIndexByte(key, '.')
		return key[:max(i, 0)], key[i+1:]
	}
	table, name := split(unknown)
	best, bestScore := "", 0
	for key := range schema() {
		keyTable, keyName := split(key)
		d := distance(name, keyName)
		if d > max(2, len(name)/3) || d >= len(name) || keyTable != table && d > 0 {
			continue
		}
		score := 4 * d
		if keyTable != table {
			score = 5
		}
		if best == "" || score < bestScore || score == bestScore && key < best {
			best, bestScore = key, score
		}
	}
	switch bestTable, bestName := split(best); {
	case best == "":
		return `"sdproxy reference-config" lists the keys`
	case bestTable == table:
		return fmt.Sprintf("did you mean %q?", bestName)
	case bestTable == "":
		return fmt.Sprintf("%q belongs at the top of the file, above the first [table]", bestName)
	default:
		return fmt.Sprintf("did you mean %q? It belongs in the %s table", best, bestTable)
	}
}

// distance counts the edits between two words (Levenshtein).
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
