package paged

import "testing"

func TestElementsNeverMove(t *testing.T) {
	var a Array[int]
	first := a.Grow(3)
	*a.Grow(5 * PageLen) = 7
	if a.At(3) != first || *a.At(5 * PageLen) != 7 || a.Len() != 6*PageLen {
		t.Errorf("after growing to %d elements, they are not where they were", a.Len())
	}
}

func TestNumbersStaySmall(t *testing.T) {
	var n Numbers
	a, b := n.Take(), n.Take()
	n.Return(a)
	if got := [4]uint32{a, b, n.Take(), n.Take()}; got != [4]uint32{1, 2, 1, 3} {
		t.Error(got)
	}
}
