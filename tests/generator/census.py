"""Why the generator leaves out an operator or a transform of PennyLane's. Each is named once."""

OPERATORS = {
    "It is a base class, or the wrapper that `qml.ctrl`, `qml.adjoint` or `qml.pow` chooses": """
        Adjoint Adjoint2 AdjointOperation Channel CompositeOp Controlled Controlled2 ControlledOp
        ControlledOp2 ErrorOperation Operation Pow Pow2 PowOperation ResourcesOperation
        ScalarSymbolicOp StatePrepBase StatePrepBase2 SymbolicOp SymbolicOp2
    """,
    "It acts on continuous variables, which are refused": """
        Beamsplitter CVNeuralNetLayers CVObservable CVOperation CatState CoherentState
        ControlledAddition ControlledPhase CrossKerr CubicPhase DisplacedSqueezedState Displacement
        DisplacementEmbedding FockDensityMatrix FockState FockStateProjector FockStateVector
        GaussianState Interferometer InterferometerUnitary Kerr NumberOperator PolyXP QuadOperator
        QuadP QuadX QuadraticPhase Rotation SqueezedState Squeezing SqueezingEmbedding TensorN
        ThermalState TwoModeSqueezing
    """,
    "It is a pulse, which is refused": "ParametrizedEvolution",
    "It acts on qutrits, which the plain simulation lacks. The tests of the API have those": """
        ControlledQutritUnitary GellMann QutritAmplitudeDamping QutritBasisState
        QutritBasisStatePreparation QutritChannel QutritDensityMatrix QutritDepolarizingChannel
        QutritUnitary TAdd TClock THadamard THermitian TRX TRY TRZ TSWAP TShift TritFlip
    """,
    "It is a constant on registers or on work wires, of the kind of `Adder` and `QROM`": """
        BBQRAM FFFT FFQRAM HybridQRAM Incrementer ModExp Multiplier OutAdder OutMultiplier OutPoly
        OutSquare QuantumMonteCarlo SelectOnlyQRAM SemiAdder SignedOutMultiplier SignedOutSquare
        TemporaryAND TwoWireFFT
    """,
    "It prepares a constant state on work wires. A trainable one's decomposition is tested": """
        MPSPrep PartialUnaryStatePreparation QROMStatePreparation SumOfSlatersPrep
    """,
    "It needs more wires or settings than a program has, and is made of gates that are drawn": """
        IQP kUpCCGSD
    """,
    "It is a density matrix, which the plain simulation lacks": "QubitDensityMatrix",
    "It is an observable that the table of cases measures": """
        BasisStateProjector Projector SparseHamiltonian StateVectorProjector
    """,
    "It comes only from the decomposition of `SpecialUnitary`, which is drawn": "TmpPauliRot",
    "It only labels a gate for a drawing": "LabelledOp MarkedOp",
    "It changes the layout of the results": "Snapshot",
    "No device runs it on a tape": """
        CollectedSubroutine DoubleFactorization FirstQuantization FromBloq MeasureNode PauliMeasure
        PrepareNode
    """,
}

TRANSFORMS = {
    "It is another gradient method, or gives no results of the circuit": """
        adjoint_metric_tensor circuit_spectrum commutation_dag decomp_inspector finite_diff
        hadamard_grad marker metric_tensor param_shift param_shift_cv param_shift_hessian
        parity_matrix phase_polynomial pulse_odegen quantum_fisher shadow_state snapshots spsa_grad
        stoch_pulse_grad to_zx
    """,
    "It rounds the angles into a discrete set of gates, which has no derivative": """
        clifford_t_decomposition gridsynth rz_phase_gradient
    """,
    "It works only under Catalyst": """
        commute_ppr decompose_arbitrary_ppr merge_ppr_ppm parity_synth ppm_compilation ppr_to_ppm
        reduce_t_depth to_ppr
    """,
    "It makes constant gates of constant gates, as `cancel_inverses` does": """
        match_controlled_iX_gate match_relative_phase_toffoli pattern_matching_optimization rowcol
        transpile unitary_to_rot
    """,
    "It changes the circuit's results. The tests of noisy devices have it": "add_noise insert",
    "It makes a tape for each sample, as `broadcast_expand` does": "batch_input batch_params",
    "It sums tapes that measure other things, as `split_non_commuting` does": """
        cut_circuit diagonalize_measurements sign_expand
    """,
    "It combines samples, which are refused": "cut_circuit_mc",
    "It makes a circuit of a function of the user's": "apply_controlled_Q quantum_monte_carlo",
    "Devices apply it, and so it runs in every program that needs it": """
        convert_to_numpy_parameters dynamic_one_shot resolve_dynamic_wires
    """,
}
