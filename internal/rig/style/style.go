// Package style finds Go that is too dense to read at once. Its test applies it to the whole module.
package style

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"slices"
)

// maxTerms is how many operands of && and || an expression may have.
const maxTerms = 4

// A Finding is one place to rewrite.
type Finding struct {
	Position token.Position
	Advice   string
}

func (f Finding) String() string {
	return fmt.Sprintf("%s:%d: %s", f.Position.Filename, f.Position.Line, f.Advice)
}

// Check reads one file, whatever its build constraints.
func Check(name string, source []byte) ([]Finding, error) {
	files := token.NewFileSet()
	file, err := parser.ParseFile(files, name, source, parser.SkipObjectResolution)
	if err != nil {
		return nil, err
	}
	var findings []Finding
	counted := map[ast.Node]bool{}
	for node := range ast.Preorder(file) {
		var advice string
		switch n := node.(type) {
		case *ast.IfStmt:
			advice = checkInitialiser(n.Init, conditions(n))
		case *ast.SwitchStmt:
			advice = checkInitialiser(n.Init, tagAndCases(n))
		case *ast.TypeSwitchStmt:
			advice = checkInitialiser(n.Init, []ast.Node{n.Assign})
		case *ast.BinaryExpr:
			if !counted[n] && countTerms(n, counted) > maxTerms {
				advice = fmt.Sprintf("a boolean expression has more than %d terms; name its parts", maxTerms)
			}
		}
		if advice != "" {
			findings = append(findings, Finding{files.Position(node.Pos()), advice})
		}
	}
	return findings, nil
}

// conditions lists what an if statement tests, in its else-if branches too.
func conditions(statement *ast.IfStmt) []ast.Node {
	tests := []ast.Node{statement.Cond}
	if next, ok := statement.Else.(*ast.IfStmt); ok {
		tests = append(tests, conditions(next)...)
	}
	return tests
}

func tagAndCases(statement *ast.SwitchStmt) []ast.Node {
	var tests []ast.Node
	if statement.Tag != nil {
		tests = append(tests, statement.Tag)
	}
	for _, clause := range statement.Body.List {
		for _, test := range clause.(*ast.CaseClause).List {
			tests = append(tests, test)
		}
	}
	return tests
}

// checkInitialiser returns advice, unless the initialiser declares something that one of the tests uses.
func checkInitialiser(initialiser ast.Stmt, tests []ast.Node) string {
	if initialiser == nil {
		return ""
	}
	declaration, ok := initialiser.(*ast.AssignStmt)
	if !ok || declaration.Tok != token.DEFINE {
		return "the initialiser is not a declaration; give it a line of its own"
	}
	for _, declared := range declaration.Lhs {
		name, ok := declared.(*ast.Ident)
		if ok && slices.ContainsFunc(tests, func(test ast.Node) bool { return uses(test, name.Name) }) {
			return ""
		}
	}
	return "the initialiser declares nothing that is tested; give it a line of its own"
}

func uses(root ast.Node, name string) bool {
	found := false
	ast.Inspect(root, func(node ast.Node) bool {
		switch n := node.(type) {
		case *ast.SelectorExpr: // a field of the same name is no use of the variable
			found = found || uses(n.X, name)
			return false
		case *ast.Ident:
			found = found || n.Name == name
		}
		return true
	})
	return found
}

// countTerms counts through brackets and negation, and notes each operator so that it is reported once.
func countTerms(expression ast.Expr, counted map[ast.Node]bool) int {
	switch e := ast.Unparen(expression).(type) {
	case *ast.UnaryExpr:
		if e.Op == token.NOT {
			return countTerms(e.X, counted)
		}
	case *ast.BinaryExpr:
		if e.Op == token.LAND || e.Op == token.LOR {
			counted[e] = true
			return countTerms(e.X, counted) + countTerms(e.Y, counted)
		}
	}
	return 1
}
