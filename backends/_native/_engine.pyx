# cython: language_level=3, auto_pickle=False, freethreading_compatible=True
"""The binding: it describes arrays to the C++ engine, and computes nothing itself.

It needs no GIL: a program never changes once it is made, and each call has its own memory.
"""

from cpython cimport PyBUF_STRIDES, PyBuffer_Release, PyObject_CheckBuffer, PyObject_GetBuffer
from libcpp cimport bool as cbool
from libcpp.vector cimport vector


cdef extern from *:
    """
    // It leaves Python's exception, such as KeyboardInterrupt, for the caller to raise.
    static bool interrupted() {
      const PyGILState_STATE state = PyGILState_Ensure();
      const bool raised = PyErr_CheckSignals() != 0;
      PyGILState_Release(state);
      return raised;
    }
    static int raise_pending() { return -1; }
    """
    cbool interrupted() noexcept nogil
    int raise_pending() except -1


cdef extern from "src/program.hpp" namespace "stiefel" nogil:
    enum: max_axes
    enum: max_arrays
    enum: max_slots

    cdef enum class Op(int):
        identity

    cdef struct Instruction:
        Op op
        int to, a, b
        double x, y
        int retry

    cdef cppclass NativeProgram "stiefel::Program":
        vector[Instruction] code
        int registers, results, arguments, stored, slots, columns, attempt
        bint is_complex, is_double

    cdef struct Strided:
        void* data
        Py_ssize_t batch[max_axes]
        Py_ssize_t row, column

    ctypedef void* Pool

    cdef struct Call:
        const NativeProgram* program
        Pool pool
        int axes, threads
        Py_ssize_t batch[max_axes]
        Py_ssize_t entries, rows
        Strided arrays[max_arrays]
        void* answers
        Strided weights
        unsigned char* pending

    const char* operation_names()
    vector[const char*] instruction_sets()
    cbool run(Call& call, int instruction_set, cbool (*interrupted)() noexcept nogil) except +


OPERATIONS = tuple(operation_names().decode().split())
INSTRUCTION_SETS = tuple([name.decode() for name in instruction_sets()])


# An array with strides in bytes.
cdef struct Layout:
    size_t address
    int ndim
    Py_ssize_t shape[max_axes + 2]
    Py_ssize_t strides[max_axes + 2]


cdef class Program:
    """A recorded map, for one width and dtype."""

    cdef NativeProgram program
    cdef int instruction_set
    cdef Py_ssize_t real_size, item_size

    def __cinit__(self, assembly, attempt, columns, is_complex, is_double, instruction_set):
        cdef Instruction at
        cdef NativeProgram* program = &self.program
        for name, at.to, at.a, at.b, at.x, at.y, at.retry in assembly.code:
            at.op = <Op><int>OPERATIONS.index(name)
            program.code.push_back(at)
        program.registers, program.columns = assembly.registers, columns
        program.results, program.arguments = assembly.results, assembly.arguments
        program.stored, program.slots = assembly.stored, assembly.slots
        if program.results + program.arguments > max_arrays or program.slots > max_slots:
            raise NotImplementedError("The engine holds fewer tall arrays at a time.")
        program.attempt, program.is_complex, program.is_double = attempt, is_complex, is_double
        self.instruction_set = instruction_set
        self.real_size = 8 if is_double else 4
        self.item_size = self.real_size * (2 if is_complex else 1)

    def run(self, tuple arrays, weights, tuple shape, int threads, size_t pool, bytearray pending):
        """Serve the entries that are `pending` for this attempt, and mark each with its next, or 0.

        `arrays` are the results, which are contiguous, and then the arguments, which broadcast to
        `shape`. Each is a PyTorch tensor, or has the buffer protocol.
        Returns whether all entries are served; none is if a layout is unfit.
        """
        cdef Call call
        cdef Layout layout
        cdef int slot, first = self.program.results == 0  # then the result is not tall
        cdef cbool finished
        if len(arrays) != first + self.program.results + self.program.arguments or threads < 1:
            raise ValueError("A program takes all its arrays, and one thread at least.")
        call.program, call.threads, call.pool = &self.program, threads, <Pool>pool
        call.answers = call.weights.data = NULL
        if not set_shape(&call, shape) or len(pending) != call.entries:
            return False
        for slot in range(first, len(arrays)):
            if not self.read(arrays[slot], &layout, self.item_size):
                return False
            if not self.place(&call, &call.arrays[slot - first], &layout):
                return False
        if first:
            if not self.read(arrays[0], &layout, self.real_size):
                return False
            call.answers = <void*>layout.address
        if weights is not None:
            if not self.read(weights, &layout, self.item_size):
                return False
            if layout.ndim != 1 or layout.shape[0] != call.rows:
                return False
            call.weights.data = <void*>layout.address
            call.weights.row = layout.strides[0] // self.real_size
        call.pending = pending
        with nogil:
            finished = run(call, self.instruction_set, interrupted)
        if not finished:
            raise_pending()
        cdef Py_ssize_t entry
        for entry in range(call.entries):
            if call.pending[entry]:
                return False
        return True

    cdef bint read(self, array, Layout* layout, Py_ssize_t item_size) except -1:
        """False if it has too many axes, or its memory is not aligned."""
        cdef Py_buffer view
        cdef int axis
        if not PyObject_CheckBuffer(array):
            layout.address, shape, strides = array.data_ptr(), array.shape, array.stride()
            layout.ndim = len(shape)
            for axis in range(min(layout.ndim, max_axes + 2)):
                layout.shape[axis] = shape[axis]
                layout.strides[axis] = <Py_ssize_t>strides[axis] * item_size
        else:
            # The caller holds the array, so its memory outlives the view.
            PyObject_GetBuffer(array, &view, PyBUF_STRIDES)
            layout.address, layout.ndim = <size_t>view.buf, view.ndim
            for axis in range(min(layout.ndim, max_axes + 2)):
                layout.shape[axis], layout.strides[axis] = view.shape[axis], view.strides[axis]
            if view.itemsize != item_size:
                layout.address = 0
            PyBuffer_Release(&view)
        if layout.address == 0 or layout.ndim > max_axes + 2:
            return False
        cdef size_t offsets = layout.address
        for axis in range(layout.ndim):
            offsets |= <size_t>layout.strides[axis]
        return offsets % self.real_size == 0

    cdef bint place(self, const Call* call, Strided* array, const Layout* layout) noexcept:
        """Line up the batch axes. False if the shape does not fit."""
        cdef int axis, own, rows = layout.ndim - 2
        if not 0 <= rows <= call.axes:
            return False
        if layout.shape[rows] != call.rows or layout.shape[rows + 1] != self.program.columns:
            return False
        array.data = <void*>layout.address
        array.row = layout.strides[rows] // self.real_size
        array.column = layout.strides[rows + 1] // self.real_size
        for axis in range(call.axes):
            own = axis - (call.axes - rows)
            array.batch[axis] = 0
            if own >= 0 and layout.shape[own] != 1:
                if layout.shape[own] != call.batch[axis]:
                    return False
                array.batch[axis] = layout.strides[own] // self.real_size
        return True


cdef bint set_shape(Call* call, tuple shape) except -1:
    cdef int axis
    call.axes, call.rows, call.entries = len(shape) - 2, shape[len(shape) - 2], 1
    if call.axes > max_axes:
        return False
    for axis in range(call.axes):
        call.batch[axis] = shape[axis]
        call.entries *= call.batch[axis]
    return call.rows > 0
